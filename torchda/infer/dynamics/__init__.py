"""Trains a model by the likelihood of an ensemble filter (Chen, Sanz-Alonso and Willett, 2022)."""
