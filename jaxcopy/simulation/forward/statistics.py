"""What is recorded of a population, given as the species of its N x M individuals."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcopy.precision import float_type


def mean_diversity(species: Array) -> Array:
    """The mean of `pair_diversity`, without its N x N array."""
    num_sites, size = species.shape
    sites = jnp.repeat(jnp.arange(num_sites, dtype=jnp.int32), size)
    sorted_species, sites = lax.sort((species.ravel(), sites), num_keys=2)
    new_species = sorted_species != jnp.roll(sorted_species, 1)
    place = jnp.arange(species.size)
    # Each individual differs from all that precede its run of one species, or of one species on one site.
    alike, alike_on_site = (
        place - lax.cummax(jnp.where(starts, place, 0))
        for starts in (new_species, new_species | (sites != jnp.roll(sites, 1)))
    )
    # Counts of unordered pairs that differ. place % size sums to the number of all pairs within sites.
    unlike = (place - alike).astype(float_type()).sum()
    unlike_on_site = (place % size - alike_on_site).astype(float_type()).sum()
    between = (unlike - unlike_on_site) / size**2
    return 2 * (between + unlike_on_site / max(size * (size - 1), 1)) / float(num_sites) ** 2


def pair_diversity(species: Array) -> Array:
    """H_ij: the chance that an individual on i and another one on j differ. H_ii is 0 if M = 1."""
    num_sites, size = species.shape
    # Number the species afresh, below N M, so that a table of fixed size can count each on each site.
    rank = jnp.searchsorted(jnp.sort(species.ravel()), species)
    counts = jnp.zeros((species.size, num_sites)).at[rank, jnp.arange(num_sites)[:, None]].add(1)
    unlike = (size - counts[rank]).sum(axis=1)
    pairs_within, pairs_between = float(max(size * (size - 1), 1)), float(size**2)
    return unlike / jnp.where(jnp.eye(num_sites, dtype=bool), pairs_within, pairs_between)


def frequencies(species: Array, num_species: int) -> Array:
    """The share of each of the species 0 .. num_species - 1."""
    return jnp.zeros(num_species, jnp.int32).at[species.ravel()].add(1, mode="drop") / float(species.size)
