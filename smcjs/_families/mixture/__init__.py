"""Finite mixtures of Cormack-Jolly-Seber models.

Read `likelihood` first. `classes` orders the classes and finds those that have collapsed, and
`shares` is the rate pi.
"""
