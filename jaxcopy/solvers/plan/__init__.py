"""The one place that picks methods, engines and budgets, from the model, the job and the `Hardware`.

Every size threshold and cost stands here with its reason. The mathematics is given the choices, and
never asks where it runs.
"""
