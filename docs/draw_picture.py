"""Draw picture.png for the README, and storage.png for the tutorial."""

import re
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

tutorial = Path(__file__).with_name("tutorial.md").read_text("utf-8")
exec("\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.M | re.S)), {})
plt.gca().set(xlabel="period", ylabel="stock")
plt.hlines([0, 150], 0, 7, color="#c0392b")
plt.savefig(Path(__file__).with_name("storage.png"), dpi=80)
