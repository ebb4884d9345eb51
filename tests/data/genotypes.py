"""Writing PLINK's files with bed-reader."""

import numpy as np
from bed_reader import to_bed


def write_bed(path, calls, ids=None, names=None, first="A", second="G", families=None):
    ids = ids or [f"s{at}" for at in range(calls.shape[0])]
    names = names or [f"rs{at}" for at in range(calls.shape[1])]
    alleles = [np.broadcast_to(allele, len(names)) for allele in (first, second)]
    properties = {"iid": ids, "sid": names, "allele_1": alleles[0], "allele_2": alleles[1]}
    to_bed(path, calls.copy(), properties=properties | ({"fid": families} if families else {}))
    return path
