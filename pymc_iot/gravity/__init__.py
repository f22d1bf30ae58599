"""The gravity model in NumPy: scaling, two-way effects, the Poisson regression and its errors."""
