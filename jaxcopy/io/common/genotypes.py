"""From genotypes, a block of variants at a time, to the divergences among the individuals."""

import numpy as np

from jaxcopy.io.common.files import counted, log
from jaxcopy.memory import require_memory

_NOT_AUTOSOMES = ("x", "y", "xy", "m", "mt", "w", "z")  # Their lineages merge and move at other rates.
_PLINK_NUMBERS = range(23, 27)  # PLINK 1.9's human X, Y, XY and MT. In other species they are autosomes.
_BYTES_PER_PAIR = 64  # The two sums, their products and the result, in float64.


class Divergences:
    """The chance that an allele from each of two individuals differs, over the variants called in both."""

    def __init__(self, size: int) -> None:
        task = f"Comparing {size:,} individuals"
        require_memory(_BYTES_PER_PAIR * size**2, task, "Keep fewer, with plink --keep.", on_host=True)
        self._differing, self._compared = np.zeros((2, size, size))
        self._variants = self._left_out = self._highest_chromosome = 0

    def admits(self, chromosome: str) -> bool:
        """Whether a variant on this chromosome counts. Ask once for each variant."""
        name = chromosome.lower().removeprefix("chr")
        if name.isdecimal() and len(name) < 10:
            self._highest_chromosome = max(self._highest_chromosome, int(name))
        self._left_out += name in _NOT_AUTOSOMES
        return name not in _NOT_AUTOSOMES

    def add_calls(self, called: np.ndarray) -> None:
        """1 where an individual has a genotype and otherwise 0, with a row for each variant."""
        self._compared += called.T @ called
        self._variants += len(called)

    def add_allele(self, shares: np.ndarray, called: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        """Each individual's share p of one allele at those variants, which is 0 where it has no genotype.

        Just one of two draws is this allele with chance p_i (1 - p_j) + p_j (1 - p_i). Summed over all the
        alleles, that counts each difference twice. So of two alleles give one, and of more give each a half.
        """
        self._differing += (weights * shares).T @ (called - shares)

    def result(self) -> np.ndarray:
        """The diagonal is left out, since inbreeding lowers an individual's own heterozygosity."""
        size, compared = len(self._compared), self._compared
        if not compared.any():
            raise ValueError("There are no genotypes on autosomes. Export the file again.")
        if self._left_out:
            log.warning(f"Left out {counted(self._left_out, 'variant')} on sex chromosomes or mitochondria.")
        if self._highest_chromosome in _PLINK_NUMBERS:
            log.warning(
                f"The highest chromosome is {self._highest_chromosome}, and was kept. PLINK 1.9 writes human "
                "X, Y, XY and MT as 23 to 26. If that is what they are, remove them with plink --autosome."
            )
        log.info(
            f"Read the genotypes of {counted(size, 'individual')} at {counted(self._variants, 'variant')}; "
            f"{1 - np.trace(compared) / (size * self._variants):.1%} are missing."
        )
        is_measured = (compared > 0) & ~np.eye(size, dtype=bool)
        return (self._differing + self._differing.T) / np.where(is_measured, compared, np.nan)
