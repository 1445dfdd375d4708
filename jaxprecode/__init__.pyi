from . import plots as plots
from . import projections as projections
from ._jax.parallel import device_mesh, map_batch
from ._jax.programs import enable_cache
from .adaptation.adapt import adapt
from .adaptation.plan import Plan, SlotPlan
from .adaptation.simulation import simulate_plan
from .asymptotic.kkt import KKTConditions
from .asymptotic.proposition import Proposition, proposition2, proposition2_as_printed
from .asymptotic.sum_rate import asymptotic_rates, kkt_gradient, weighted_sum_rate
from .designs.ascent import Status
from .designs.instantaneous import InstantaneousDesign, instantaneous_design, instantaneous_rate
from .designs.maximize import Maximum, maximize
from .designs.optimize import Solution, optimize
from .designs.refine import Refinement, refine
from .designs.schemes import design_scheme
from .designs.shape import ShapedDesign, shape
from .designs.true_design import Design, design
from .exact.bounds import RateBounds, rate_bounds
from .exact.monte_carlo import exact_rate
from .io.alist import load_code
from .io.designers import load_designer, save_designer
from .io.problems import load_problem
from .io.saved import SavedDesign, load_design, load_precoders, save_design, save_plan, save_problem
from .io.tables import load_table, save_table
from .learning.designer import Designer
from .learning.training import train_designer
from .link.codes import LdpcCode
from .link.decoder import Decoded, decode
from .link.error_rates import PlanSimulation
from .link.multilevel import MultilevelSimulation, simulate_multilevel
from .link.simulation import FrameErrors, Link, simulate_link
from .model.channels import Channel, FitQuality, fit_quality
from .model.constellations import Constellation, constellation
from .model.groups import no_precoding
from .model.problem import Problem, User
from .model.rate import Rate
from .model.shaping import maxwell_boltzmann
from .receivers.detection import detect
from .receivers.ergodic import receiver_rate
from .reports.design import DesignReport, design_report
from .studies.ber import Crossing, ber_sweep, snr_at_ber
from .studies.sweeps import rate_region, snr_at_rate, sweep
from .studies.verify import Verification, verify
from .sums.information import mmse_matrix, mutual_information
from .sums.noise import GaussHermite, Sobol

__version__: str
__all__ = [
    "Channel",
    "Constellation",
    "Crossing",
    "Decoded",
    "Design",
    "DesignReport",
    "Designer",
    "FitQuality",
    "FrameErrors",
    "GaussHermite",
    "InstantaneousDesign",
    "KKTConditions",
    "LdpcCode",
    "Link",
    "Maximum",
    "MultilevelSimulation",
    "Plan",
    "PlanSimulation",
    "Problem",
    "Proposition",
    "Rate",
    "RateBounds",
    "Refinement",
    "SavedDesign",
    "ShapedDesign",
    "SlotPlan",
    "Sobol",
    "Solution",
    "Status",
    "User",
    "Verification",
    "adapt",
    "asymptotic_rates",
    "ber_sweep",
    "constellation",
    "decode",
    "design",
    "design_report",
    "design_scheme",
    "detect",
    "device_mesh",
    "enable_cache",
    "exact_rate",
    "fit_quality",
    "instantaneous_design",
    "instantaneous_rate",
    "kkt_gradient",
    "load_code",
    "load_design",
    "load_designer",
    "load_precoders",
    "load_problem",
    "load_table",
    "map_batch",
    "maximize",
    "maxwell_boltzmann",
    "mmse_matrix",
    "mutual_information",
    "no_precoding",
    "optimize",
    "proposition2",
    "proposition2_as_printed",
    "rate_bounds",
    "rate_region",
    "receiver_rate",
    "refine",
    "save_design",
    "save_designer",
    "save_plan",
    "save_problem",
    "save_table",
    "shape",
    "simulate_link",
    "simulate_multilevel",
    "simulate_plan",
    "snr_at_ber",
    "snr_at_rate",
    "sweep",
    "train_designer",
    "verify",
    "weighted_sum_rate",
]
