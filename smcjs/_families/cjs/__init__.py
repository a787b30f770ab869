"""The Cormack-Jolly-Seber model.

Read `likelihood` first: ln L, its score and its curvature, cell by cell. `hessian` carries the
curvature over to the coefficients, and `chunks` adds all up over the strata that `binding` makes.
`spec` hands that to the shared inference, and `model` and `results` are what the user sees.
"""
