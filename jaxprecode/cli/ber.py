"""The command that simulates a coded link."""

import contextlib
import functools
from fractions import Fraction
from typing import Annotated, Any, Literal

from typer import Option

import jaxprecode as jp
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.options import Machine
from jaxprecode.cli.output import say
from jaxprecode.cli.studies import require_positive
from jaxprecode.cli.study_outputs import Outputs, Study
from jaxprecode.designs.schemes import SCHEMES
from jaxprecode.errors import InputError, naming
from jaxprecode.link.simulation import LinkDetector, check_link
from jaxprecode.model import limits
from jaxprecode.model.checks import positive_count
from jaxprecode.nr.ldpc import MOST_DATA
from jaxprecode.reports.studies import ber_section, link_section
from jaxprecode.studies.ber import DEFAULT_BER_SCHEMES
from jaxprecode.text import Section

_BER_DEFAULT = ",".join(DEFAULT_BER_SCHEMES)
_LENGTH, _LONGEST_IN_80216E = 9600, 2304


def ber(
    given: Input,
    outputs: Outputs,
    machine: Machine,
    snr: options.SnrGrid = "0:0.5:8",
    schemes: options.Schemes = _BER_DEFAULT,
    target_ber: Annotated[float, Option(max=0.5, metavar="BER", help="Where to compare SNRs.")] = 1e-4,
    frame_errors: Annotated[int, Option(min=1, metavar="N", help="Stop a point after so many failed frames.")] = 20,
    max_frames: Annotated[int, Option(min=1, metavar="N", help="Or after so many frames.")] = 200,
    length: Annotated[
        int | None,
        Option(metavar="BITS", help="Of a codeword. The default, 9600, extends IEEE 802.16e past the standard's 2304."),
    ] = None,
    code: Annotated[
        str | None, Option(metavar="nr|FILE", help="In place of IEEE 802.16e: 5G NR's code, or one as .alist.")
    ] = None,
    code_rate: Annotated[
        str | None,
        Option(metavar="RATE", help="Of --code nr: 0.75, or one for each user: 1/3,2/3. The default is 1/2."),
    ] = None,
    block_length: Annotated[int, Option(min=1, metavar="USES", help="Channel uses for each draw of the channel.")] = 1,
    detector: Annotated[
        LinkDetector | None, Option(help="The default is map up to 4096 joint vectors, and then ep.")
    ] = None,
    rounds: Annotated[
        int | None, Option(min=1, metavar="N", help="Between detector and decoders; 5 by default.")
    ] = None,
    iterations: Annotated[int, Option(min=1, metavar="N", help="Of the decoders, in each round.")] = 30,
    check_rule: Annotated[Literal["sum-product", "min-sum"], Option(help="Of the decoders.")] = "sum-product",
    on: options.On = None,
) -> None:
    """Bit and frame error rates of an LDPC-coded link."""
    (mesh, key), study = machine.start(), Study("ber", given, outputs)
    snrs, names = options.snr_grid(snr), options.names(schemes, SCHEMES)
    require_positive(target_ber, "--target-ber")
    if detector == "sic" and rounds not in (None, 1):
        raise InputError("--rounds and --detector sic exclude each other: it decodes each user once")
    problem = given.read()
    given.note_levelled(problem)
    chosen, origin = _codes(code, length, code_rate, len(problem.users))
    link = jp.Link(chosen, block_length, detector, rounds or jp.Link.rounds, iterations, check_rule)
    check_link(problem, link)
    described = link_section(problem, link, origin)
    say(str(described), is_result=not given.as_json)
    settings: dict[str, Any] = {
        "frame_errors": frame_errors,
        "max_frames": max_frames,
        "on": on,
        "keep_gap": given.keep_gap,
    }
    run = functools.partial(jp.ber_sweep, problem, snrs, key, schemes=names, mesh=mesh, **settings)
    rows = study.run(run, problem, len(snrs), names, settings | {"seed": machine.seed}, link)
    study.finish(rows, ber_section(rows, target_ber) + Section(described.summary))


def _codes(
    code: str | None, length: int | None, code_rate: str | None, users: int
) -> tuple[jp.LdpcCode | list[jp.LdpcCode], str]:
    """The link's code or codes, and where they come from."""
    if code and code.lower() == "nr":
        return _nr_codes("1/2" if code_rate is None else code_rate, length, users), "5G NR LDPC, one block, no CRC"
    if code_rate is not None:
        raise InputError("--code-rate needs --code nr: the other codes have a fixed rate")
    if code and length is not None:
        raise InputError("--code FILE and --length exclude each other: give one")
    if code:
        return jp.load_code(code), f"read from {code}"
    chosen = jp.LdpcCode.ieee80216e(_LENGTH if length is None else length)
    extended = f", extended past the standard's {_LONGEST_IN_80216E} bits" * (chosen.length > _LONGEST_IN_80216E)
    return chosen, f"IEEE 802.16e at rate 1/2{extended}"


def _nr_codes(text: str, length: int | None, users: int) -> jp.LdpcCode | list[jp.LdpcCode]:
    rates = [_code_rate(word) for word in options.words(text)]
    if len(rates) not in (1, users):
        raise InputError(f"--code-rate has {len(rates)} values for {users} users")
    if length is None:
        length = _LENGTH if round(max(rates) * _LENGTH) <= MOST_DATA[1] else MOST_DATA[1]
    limits.require_at_most(positive_count(length, "--length"), limits.CODE_LENGTH, "bits in a codeword")
    codes = []
    for rate in rates:
        with naming(f"--code-rate {rate:g} at --length {length}"):
            codes.append(jp.LdpcCode.nr(round(rate * length), length))
    return codes[0] if len(codes) == 1 else codes


def _code_rate(word: str) -> float:
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if 0 < (rate := Fraction(word)) < 1:
            return float(rate)
    raise InputError(f"--code-rate must lie between 0 and 1, as 0.75 or 3/4 does, not {word}")
