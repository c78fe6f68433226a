import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def cohort():
    """300 patients in whole days, recorded up to `window` days too long."""
    random = np.random.default_rng(0)
    rows = 300
    x, z = random.binomial(1, 0.5, rows), random.normal(size=rows)
    death = 40 * (random.exponential(size=rows) / np.exp(0.7 * x - 0.3 * z)) ** (1 / 1.3)
    end = random.uniform(0, 150, rows)
    window = random.choice([0, 20, 45], rows)
    true = np.minimum(death, end)
    return pd.DataFrame(
        {
            "time": np.floor(true + random.uniform(0, window)),
            "event": death <= end,
            "x": x,
            "z": z,
            "window": window,
            "true": true,
            "site": random.choice(["north", "south"], rows),
            "count": random.choice([1, 2], rows, p=[0.6, 0.4]),
            "share": random.uniform(0.5, 2, rows),
        }
    )
