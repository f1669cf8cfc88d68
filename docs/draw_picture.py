"""Draw picture.png, which the README shows."""

from pathlib import Path

import matplotlib.pyplot as plt
from scipy import stats

from pyomo_chance import GaussianCopula, kernel

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
law = GaussianCopula({"demand": stats.gamma(4), "yield": stats.beta(5, 2)}, 0.5)
kernel(law, 0.95).plot(left, p=[0.8])
left.set_title("Dependent, skewed quantities")
kernel(stats.poisson(2), 0.9, dimension=2).plot(right)
right.set_title("Counts: the paper's kernel, and its repair")
figure.savefig(Path(__file__).with_name("picture.png"), dpi=90)
