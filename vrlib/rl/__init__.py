"""Policy gradients for continuous actions, from REINFORCE to Q-Prop."""

from vrlib.rl.advantage_estimates import advantages
from vrlib.rl.critic import Critic
from vrlib.rl.environment import Environment
from vrlib.rl.episodes import Episodes
from vrlib.rl.least_squares import fit_coefficient, fit_model, fit_value
from vrlib.rl.lqg import LQG, point_mass
from vrlib.rl.model_gradient import model_control
from vrlib.rl.natural import natural_gradient, natural_step
from vrlib.rl.pendulum import Pendulum
from vrlib.rl.playing import rollout
from vrlib.rl.policies import LinearPolicy, MLPPolicy
from vrlib.rl.policy_gradient import actor_critic, reinforce, reward_to_go, weighted_score
from vrlib.rl.q_prop_gradient import q_prop, reparameterised_q_prop
from vrlib.rl.replay import ReplayBuffer
from vrlib.rl.split import VarianceParts, split_variance
from vrlib.rl.training import Training, TrainingError, train
from vrlib.rl.value_network import ValueNetwork

fit_eta = fit_coefficient

__all__ = [
    "LQG",
    "Critic",
    "Environment",
    "Episodes",
    "LinearPolicy",
    "MLPPolicy",
    "Pendulum",
    "ReplayBuffer",
    "Training",
    "TrainingError",
    "ValueNetwork",
    "VarianceParts",
    "actor_critic",
    "advantages",
    "fit_coefficient",
    "fit_eta",
    "fit_model",
    "fit_value",
    "model_control",
    "natural_gradient",
    "natural_step",
    "point_mass",
    "q_prop",
    "reinforce",
    "reparameterised_q_prop",
    "reward_to_go",
    "rollout",
    "split_variance",
    "train",
    "weighted_score",
]
