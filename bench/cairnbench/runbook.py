"""The writes and queries of the streaming benchmark: clusters of rows arrive, and later expire."""

from dataclasses import dataclass

import numpy as np

from .dataset import TRUTH_DEPTH, Array, BenchError, K, exact_neighbours

CLUSTERS = 40
# Half of the clusters are loaded, and each of the others arrives in a round.
ROUNDS = CLUSTERS // 2
# Shares of the rows that outlive a round's expiry.
REPLACED, DELETED = 0.01, 0.005
# This share of the rows does not arrive with its cluster, so that there are vectors to swap in.
SPARE = 0.05
# With fewer queries than this, chance moves the recall too far to interpolate on.
LEAST_QUERIES = 300
KMEANS_ROWS, KMEANS_PASSES = 50_000, 20
NO_ID = -1


@dataclass(frozen=True)
class Step:
    """One round's writes, as three lists of ids with none in common, and what follows from them."""

    deletes: Array
    inserts: Array
    replaces: Array
    rows: Array  # which of the base's vectors the inserts get, and then the replaces
    live_ids: Array
    live_rows: Array  # the vector of each live id
    asked: Array  # numbers of queries


@dataclass(frozen=True)
class Runbook:
    base: Array
    queries: Array
    steps: list[Step]  # the first is the initial load

    def truth(self, step: Step, metric: str) -> Array:
        """Return the K nearest live ids for each of a step's queries."""
        nearest = exact_neighbours(self.base[step.live_rows], self.queries[step.asked], metric)
        return np.asarray(step.live_ids[nearest[:, :K]])


def nearest_centroid(vectors: Array, centroids: Array) -> Array:
    return np.asarray(((centroids**2).sum(axis=1) / 2 - vectors @ centroids.T).argmin(axis=1))


def kmeans(base: Array, rng: np.random.Generator) -> Array:
    sample = base[rng.permutation(len(base))[:KMEANS_ROWS]]
    centroids = sample[:CLUSTERS].copy()
    for _ in range(KMEANS_PASSES):
        clusters = nearest_centroid(sample, centroids)
        for cluster in np.unique(clusters):
            centroids[cluster] = sample[clusters == cluster].mean(axis=0)
    return centroids


def make(base: Array, queries: Array, rounds: int, most_queries: int, seed: int = 1) -> Runbook:
    """Plan the load and the rounds. Clusters are numbered at random, and arrive in that order."""
    if len(base) < CLUSTERS * TRUTH_DEPTH:
        raise BenchError(f"streaming needs at least {CLUSTERS * TRUTH_DEPTH} rows")
    rng = np.random.default_rng(seed)
    centroids = kmeans(base, rng)
    cluster, query_cluster = nearest_centroid(base, centroids), nearest_centroid(queries, centroids)
    spare = rng.random(len(base)) < SPARE
    # The id that holds each vector. An id is the number of the row that it arrived with.
    holder = np.full(len(base), NO_ID)
    steps = []
    for oldest in range(rounds + 1):
        live_clusters = np.arange(oldest, oldest + CLUSTERS // 2)
        in_live = np.isin(cluster, live_clusters)
        expired = np.flatnonzero((holder != NO_ID) & ~in_live)
        staying = rng.permutation(np.flatnonzero((holder != NO_ID) & in_live))
        deleted, staying = np.split(staying, [round(DELETED * len(staying))])
        fresh = rng.permutation(np.flatnonzero(spare & in_live))[: round(REPLACED * len(staying))]
        replaced = staying[: len(fresh)]
        arriving = cluster == live_clusters[-1] if oldest else in_live
        inserts = rng.permutation(np.flatnonzero(arriving & ~spare))

        deletes, replaces = holder[np.concatenate([expired, deleted])], holder[replaced]
        holder[np.concatenate([expired, deleted, replaced])] = NO_ID
        holder[inserts], holder[fresh] = inserts, replaces
        spare[fresh], spare[replaced] = False, True

        asked = np.flatnonzero(np.isin(query_cluster, live_clusters))[:most_queries]
        if len(asked) < min(most_queries, LEAST_QUERIES):
            raise BenchError(f"only {len(asked)} queries are in round {oldest}'s live clusters")
        rows, live = np.concatenate([inserts, fresh]), np.flatnonzero(holder != NO_ID)
        steps.append(Step(deletes, inserts, replaces, rows, holder[live], live, asked))
    return Runbook(base, queries, steps)
