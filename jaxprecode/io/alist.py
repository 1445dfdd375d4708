"""LDPC codes in MacKay's `.alist` format."""

import re

import numpy as np

from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.paths import PathLike, expanded
from jaxprecode.io.formats.text import read_text
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments


@checks_arguments
def load_code(path: PathLike) -> LdpcCode:
    """Read a parity-check matrix, with or without the zeros that pad its lists.

    Args:
        path: a file in MacKay's `.alist` format.

    Returns:
        The code, with a systematic encoder.
    """
    from scipy.sparse import coo_array

    with naming(str(path)):
        words = re.sub(r"#.*", "", read_text(expanded(path))).split()
        if len(words) < 4 or not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
            raise InputError("is not an alist file, which holds only whole numbers")
        values = np.array(words, np.int64)
        length, checks = map(int, values[:2])
        limits.require_at_most(max(length, checks), limits.CODE_LENGTH, "bits in a codeword")
        if not 0 < checks <= length:
            raise InputError(f"has {length} bits and {checks} checks; the first line must give the bits first")
        column_degrees, row_degrees, lists = np.split(values[4:], [length, length + checks])
        edges, entries = int(column_degrees.sum()), lists[lists > 0] - 1
        if len(row_degrees) < checks or row_degrees.sum() != edges or len(entries) != 2 * edges:
            raise InputError("is truncated, or its degrees do not match its lists")
        rows, columns = entries[:edges], np.repeat(np.arange(length), column_degrees)
        by_row = np.repeat(np.arange(checks), row_degrees) * length + entries[edges:]
        if np.any(rows >= checks) or not np.array_equal(np.sort(rows * length + columns), np.sort(by_row)):
            raise InputError("its lists of columns and of rows describe different matrices")
        return LdpcCode.from_parity_checks(coo_array((np.ones(edges, int), (rows, columns)), (checks, length)))
