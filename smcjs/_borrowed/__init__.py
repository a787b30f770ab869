"""The names that we take from inside other libraries, in one module for each.

Nothing else imports those libraries. `tests/test_borrowed.py` says which name has moved.
"""
