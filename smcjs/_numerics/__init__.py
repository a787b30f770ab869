"""Numerical methods. They see arrays only, and know no family of models."""
