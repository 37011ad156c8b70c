"""A model's functions on truncated polynomials: chaos expansions and Taylor series.

Coefficients are integrated as (variables · terms, batch), with each variable's terms in consecutive rows.
"""
