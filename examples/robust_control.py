"""Identifies a plant, designs a PI controller with python-control, and checks it against the uncertainty.

python examples/robust_control.py

With the nominal model G and the controller C, the loop stays stable under every stable additive error that is
smaller than 1 / |C / (1 + G C)| at each frequency (the small-gain theorem). boundfit proves how large the
error can be at the listed frequencies, so the grid must be fine enough for the plant's resonances.
"""

import control
import numpy as np

import boundfit as bf

PERIOD, NOISE = 0.1, 0.3  # seconds between samples, and the sensor's error bound
PLANT = control.tf([0.12, 0.08], [1, -1.5, 0.7], PERIOD)


def experiment():
    random = np.random.default_rng(1)
    u = np.repeat(random.choice([-1.0, 1.0], 40), 5)
    return {
        "u": u,
        "y": control.forced_response(PLANT, None, u).outputs + random.uniform(-NOISE, NOISE, len(u)),
    }


def design(model, crossover):
    """A PI controller with its zero, and the loop's unit gain, at this many radians a second."""
    shape = control.tf([1, -np.exp(-crossover * PERIOD)], [1, -1], PERIOD)
    return shape / abs((shape * model)(np.exp(1j * crossover * PERIOD)))


def margin(model, controller, uncertainty):
    """The factor by which the uncertainty could grow; 0 if the nominal loop is unstable."""
    effort = control.feedback(controller, model)
    if np.abs(effort.poles()).max() >= 1:
        return 0.0
    return 1 / np.max(
        np.abs(effort(np.exp(1j * uncertainty.omega * PERIOD)) * uncertainty.eval(uncertainty.omega))
    )


def main():
    problem = bf.models.oe(experiment(), na=2, nb=2, stable=True, noise={"y": 1.5 * NOISE})
    nominal = problem.nominal(gap=0.1)
    model = problem.to_control(nominal, dt=PERIOD)
    response = problem.bode(np.geomspace(0.01, np.pi, 60), nominal=nominal, gap=0.05)
    uncertainty, found = response.to_control(dt=PERIOD), {}
    print(f"No feasible response is further than {response.uncertainty.max():.3f} from the nominal one.")
    for crossover in (1.0, 2.0, 4.0, 6.0):
        controller = design(model, crossover)
        found[crossover] = controller, (factor := margin(model, controller, uncertainty))
        print(
            f"Crossover at {crossover} rad/s: margin {factor:.2f}, {'robust' if factor > 1 else 'not proved'}"
        )
    return response, model, found


if __name__ == "__main__":
    main()
