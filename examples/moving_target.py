"""Six sensors follow a moving target. Each measures only its own distance from it.

python examples/moving_target.py [PLOT.png]
"""

import sys

import numpy as np

import hushsum

READINGS = 60
POSTS = [15 * np.array([np.cos(angle), np.sin(angle)]) for angle in np.arange(6) * np.pi / 3]


def target(reading):
    angle = 2 * np.pi * reading / READINGS
    return np.array([10 * np.sin(angle), 5 * np.sin(2 * angle)])


def measure(sensor, reading):
    noise = np.random.default_rng([sensor, reading]).normal(scale=0.3)
    return np.linalg.norm(target(reading) - POSTS[sensor]) + noise


def cost(post, distance):
    def objective(x):
        length = np.linalg.norm(x - post)
        return (length - distance) ** 2, 2 * (length - distance) * (x - post) / length

    return objective


def follow(me):
    sensor = int(me.name.removeprefix("party"))
    track = [np.zeros(2)]
    # After a restart, me.calls says at which reading the others wait.
    for reading in range(me.calls, READINGS):
        track.append(me.solve(cost(POSTS[sensor], measure(sensor, reading)), track[-1]).x)
    return np.array(track[1:])


def plot(track, file):
    from matplotlib.figure import Figure

    axes = Figure(layout="constrained").subplots()
    axes.plot(*target(np.linspace(0, READINGS, 300)), color="grey", label="True path")
    axes.plot(*track.T, ".", label="Joint estimates")
    axes.plot(*np.transpose(POSTS), "^", label="Sensors")
    axes.set(aspect="equal", xlabel="East, m", ylabel="North, m")
    axes.legend(loc="lower center")
    axes.figure.savefig(file)


if __name__ == "__main__":
    track = hushsum.spawn([follow] * len(POSTS), method="sealed")[0]
    print(f"Last position: {track[-1].tolist()}")
    plot(track, sys.argv[1] if sys.argv[1:] else "moving_target.png")
