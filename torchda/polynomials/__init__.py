"""Polynomials in many variables: index sets, bases, products, quadrature and regression."""
