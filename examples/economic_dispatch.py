"""Power plants meet a shared demand at the least cost, without showing their costs.

A plant's cost is a p^2 + b p for an output p from 0 to its capacity. At a price, it would sell what
brings it the most profit. The dual problem finds the price at which that meets the demand.
"""

import numpy as np

import hushsum

# a, b, the capacity, and the demand of the plant's own district in three hours.
PLANTS = {
    "coal": (0.004, 18.0, 500.0, [180.0, 260.0, 330.0]),
    "gas": (0.010, 21.0, 300.0, [150.0, 210.0, 290.0]),
    "hydro": (0.020, 8.0, 250.0, [120.0, 190.0, 240.0]),
}


def plant(a, b, capacity, demands):
    def output(price):
        return np.clip((price - b) / (2 * a), 0, capacity)

    def program(me):
        plan = []
        price = [20.0]
        for demand in demands:

            def dual(price, demand=demand):
                p = output(price[0])
                return price[0] * (p - demand) - a * p**2 - b * p, [p - demand]

            price = me.solve(dual, price).x
            plan.append(float(output(price[0])))
        return plan

    return program


if __name__ == "__main__":
    programs = {name: plant(*figures) for name, figures in PLANTS.items()}
    for name, plan in hushsum.spawn(programs, method="sealed").items():
        print(f"{name}: {plan}")
