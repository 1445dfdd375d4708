"""Linear precoders for the multiuser MIMO uplink, with finite alphabets and statistical channel knowledge.

The public interface is the names here and in `jaxprecode.plots`. Other modules may change.
"""

from jaxprecode._jax.parallel import device_mesh, map_batch
from jaxprecode.adaptation.adapt import adapt
from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.adaptation.simulation import simulate_plan
from jaxprecode.asymptotic.kkt import KKTConditions
from jaxprecode.asymptotic.proposition import Proposition, proposition2, proposition2_as_printed
from jaxprecode.asymptotic.sum_rate import Rates, asymptotic_rates, kkt_gradient, weighted_sum_rate
from jaxprecode.design.instantaneous import InstantaneousDesign, instantaneous_design, instantaneous_rate
from jaxprecode.design.optimize import optimize
from jaxprecode.design.refine import Refinement, refine
from jaxprecode.design.schemes import Design, design_scheme
from jaxprecode.design.solution import Solution, Status
from jaxprecode.exact.bounds import RateBounds, rate_bounds
from jaxprecode.exact.monte_carlo import ExactRate, exact_rate
from jaxprecode.io.alist import load_code
from jaxprecode.io.problems import load_problem
from jaxprecode.io.saved import SavedDesign, load_design, load_precoders, save_design, save_plan, save_problem
from jaxprecode.io.tables import save_table
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.decoder import Decoded, decode
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.multilevel import MultilevelSimulation, simulate_multilevel
from jaxprecode.link.simulation import FrameErrors, Link, simulate_link
from jaxprecode.model.channels import Channel
from jaxprecode.model.constellations import Constellation, constellation
from jaxprecode.model.fit_quality import FitQuality, fit_quality
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.problem import Problem, User
from jaxprecode.receivers.detection import detect
from jaxprecode.receivers.ergodic import ReceiverRate, receiver_rate
from jaxprecode.reports.design import DesignReport, design_report
from jaxprecode.studies.ber import Crossing, ber_sweep, snr_at_ber
from jaxprecode.studies.sweeps import rate_region, snr_at_rate, sweep
from jaxprecode.studies.verify import Verification, verify
from jaxprecode.sums.information import mmse_matrix, mutual_information
from jaxprecode.sums.noise import GaussHermite, Sobol

__version__ = "0.1.0"
__all__ = [
    "Channel",
    "Constellation",
    "Crossing",
    "Decoded",
    "Design",
    "DesignReport",
    "ExactRate",
    "FitQuality",
    "FrameErrors",
    "GaussHermite",
    "InstantaneousDesign",
    "KKTConditions",
    "LdpcCode",
    "Link",
    "MultilevelSimulation",
    "Plan",
    "PlanSimulation",
    "Problem",
    "Proposition",
    "RateBounds",
    "Rates",
    "ReceiverRate",
    "Refinement",
    "SavedDesign",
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
    "design_report",
    "design_scheme",
    "detect",
    "device_mesh",
    "exact_rate",
    "fit_quality",
    "instantaneous_design",
    "instantaneous_rate",
    "kkt_gradient",
    "load_code",
    "load_design",
    "load_precoders",
    "load_problem",
    "map_batch",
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
    "save_plan",
    "save_problem",
    "save_table",
    "simulate_link",
    "simulate_multilevel",
    "simulate_plan",
    "snr_at_ber",
    "snr_at_rate",
    "sweep",
    "verify",
    "weighted_sum_rate",
]
