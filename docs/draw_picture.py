"""Draw kernels.png, and storage.png from the tutorial's model."""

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
figure.savefig(Path(__file__).with_name("kernels.png"), dpi=90)

tutorial = Path(__file__).with_name("tutorial.md").read_text("utf-8")
names = {}
exec("\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.M | re.S)), names)
ax = plt.figure(figsize=(8, 3.2), layout="constrained").gca()
names["year"].plot(names["w"].stock, ax).set_xlabel("period")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
plt.savefig(Path(__file__).with_name("storage.png"), dpi=85)
