"""Train a network whose last layer makes every output obey hard constraints. It needs the `torch` extra.

Eight generators must meet a demand within their capacities and the limits of four lines. The network sees prices and
the demand, and learns the cheapest dispatch from the cost alone, with no solved examples.
"""

import numpy as np
import torch

import nearpoint as nr
from nearpoint.torch import Layer

rng = np.random.default_rng(0)
torch.manual_seed(0)
capacity, flows = rng.uniform(1, 2, 8), rng.normal(0, 0.3, (4, 8))
flows -= flows.mean(axis=1, keepdims=True)  # equal outputs load no line

power, wish, demand = nr.Variable(8, bounds=(0, capacity)), nr.Parameter(8), nr.Parameter()
grid = [nr.sum(power) == demand, nr.abs(flows @ power) <= 0.5]
layer = Layer(nr.Problem(nr.Minimize(nr.sum_squares(power - wish)), grid), [wish, demand], [power])
network = torch.nn.Sequential(torch.nn.Linear(9, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8))


def markets(count):
    return 3 * torch.rand(count, 8), 3 + 2 * torch.rand(count)


def dispatch(prices, demands):
    return layer(network(torch.column_stack([prices - 1.5, demands - 4])), demands)[0]


def cost(prices, outputs):
    return (prices * outputs + outputs**2).sum(axis=1).mean()


prices, demands = markets(500)
price = nr.Parameter(8)
cheapest = nr.Problem(nr.Minimize(price @ power + nr.sum_squares(power)), grid)
best = cost(prices, Layer(cheapest, [price, demand], [power])(prices, demands)[0])

optimiser = torch.optim.Adam(network.parameters(), 0.01)
for step in range(301):
    if step % 100 == 0:
        with torch.no_grad():
            outputs = dispatch(prices, demands)
        excess, miss = cost(prices, outputs) / best - 1, (outputs.sum(axis=1) - demands).abs().max()
        print(f"step {step:3}: the cost is {excess:6.2%} above the least, and demand is missed by {miss:.0e}")
    batch = markets(64)
    optimiser.zero_grad()
    cost(batch[0], dispatch(*batch)).backward()
    optimiser.step()

if excess > 0.01:
    raise SystemExit("the network has not learned the dispatch")
