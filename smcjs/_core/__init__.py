"""The numerical core. It sees arrays only: no frames, formulas or labels."""
