"""The experiments by name, with the paper's figures and our targets."""

from don_gym.studies import trials
from don_gym.studies.outcomes import Experiment, Table
from don_gym.studies.trials import OURS

_ERROR, _ROD, _XYZ = "Relative L2 error in %", ("θ", "θ̇"), ("x", "y", "z")
_PUBLISHED = "Published"

EXPERIMENTS = {
    "pendulum": Experiment(
        "Pendulum",
        "5,000 samples. The torque is -0.8 θ̇, held over steps of 0.1 s, for 10 s from 100 starts at rest.",
        ("pendulum_paper", "pendulum"),
        (Table(_ERROR, _ROD, {_PUBLISHED: (1.056, 3.356)}, {OURS: (0.005, 0.005)}),),
        trials.pendulum,
    ),
    "small_steps": Experiment(
        "Pendulum at h = 0.00025",
        "The same models take 40,000 steps from rest, under the torque sin(t/2). The paper's direct scheme "
        "fails here.",
        ("pendulum_paper", "pendulum"),
        (
            Table(
                _ERROR,
                _ROD,
                {f"{_PUBLISHED}, RK-2": (7.73, 11.34)},
                {f"{OURS}, direct": (0.036, 0.164), f"{OURS}, RK-2": (0.036, 0.164)},
            ),
        ),
        trials.small_steps,
    ),
    "predator_prey": Experiment(
        "Predator-prey",
        "2,000 samples. The input is sin(t/3) + cos t + 2, held over steps of 0.1 s, for 100 s; 3 starts.",
        ("predator_prey_paper", "predator_prey"),
        (Table(_ERROR, ("x1", "x2"), {_PUBLISHED: (2.42, 0.93)}, {OURS: (0.0028, 0.0008)}),),
        trials.predator_prey,
    ),
    "cartpole": Experiment(
        "Cart-pole",
        "20,000 samples. The force is t/100, held over steps of 0.1 s, for 10 s from 100 starts within "
        "0.5 rad of hanging; the paper has one start.",
        ("cartpole_paper", "cartpole"),
        (
            Table(
                _ERROR,
                (*_ROD, "p", "ṗ"),
                {_PUBLISHED: (0.008, 1.028, 0.478, 0.296)},
                {OURS: (0.008, 0.154, 0.038, 0.092)},
            ),
        ),
        trials.cartpole,
    ),
    "lorenz": Experiment(
        "Lorenz 63",
        "20,000 samples. Steps of 0.01 s from (0, 1, 1). The paper gives a plot.",
        ("lorenz_paper", "lorenz"),
        (
            Table(f"{_ERROR}, first 15 s", _XYZ, targets={OURS: (0.0006, 0.0008, 0.0004)}),
            Table(f"{_ERROR}, 20 s", _XYZ),
            Table(
                "Over 1,000 s; the stray is the farthest distance from the true orbit, over its size",
                ("Lyapunov exponent (1/s)", "its error (%)", "stray (%)"),
                targets={OURS: (None, 3, 5)},
            ),
        ),
        trials.lorenz,
    ),
    "generator": Experiment(
        "Generator 1 of the two-area grid",
        "30,000 samples from 600 faults. 100 steps from the clearing of an unseen 10 ms fault, with the "
        "stator currents read at the start and the middle of each. The paper gives a plot.",
        ("generator_paper", "generator"),
        (Table(_ERROR, ("δ - δ(0)", "ω - 1"), targets={OURS: (0.14, 0.24)}),),
        trials.generator,
    ),
    "baselines": Experiment(
        "Baselines",
        "The pendulum's first test, with 10,000 samples. Adam trains wide networks and Levenberg-Marquardt "
        "small ones. All but the paper's form predict increments and see the angle's sine and cosine. The "
        "DeepONet under Levenberg-Marquardt is our default fit, with the size and the structure that it "
        "finds. The ensemble is three FNNs, and the single FNN is the first of them.",
        ("compared_paper", "compared_adam", "compared", "fnn_adam", "fnn"),
        (
            Table(
                _ERROR,
                _ROD,
                {
                    f"{_PUBLISHED}, DeepONet": (0.833, 1.061),
                    f"{_PUBLISHED}, FNN": (10.076, 13.318),
                    f"{_PUBLISHED}, ensemble": (5.820, 7.055),
                },
            ),
        ),
        trials.baselines,
    ),
    "sensors": Experiment(
        "Inputs that vary inside a step",
        "3,000 steps of the pendulum under random sinusoids. The test's torque, sin(t/2) + 0.5 cos 2.5t, is "
        "never held: the models read it at the start of each 0.1 s step, then also at its end, then also in "
        "its middle. 10 s from 100 starts.",
        ("sensors_1", "sensors_2", "sensors_3"),
        (Table(_ERROR, _ROD),),
        trials.sensors,
    ),
    "bounds": Experiment(
        "Error bounds",
        "Our pendulum model from rest under sin(t/2), in steps of 0.1 s, against the true system under the "
        "torque that is never held. The bounds grow like exp(C1 t), and one that exceeds the size of the "
        "motion says nothing.",
        ("pendulum",),
        (
            Table("Distance from the true state", ("0.1 s", "0.3 s", "1 s", "10 s")),
            Table("Constants", ("C1", "C2", "κ", "e", "network error", "size of the motion")),
        ),
        trials.bounds,
    ),
}
