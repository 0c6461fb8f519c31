"""The whole verification. `verify` returns only if every claim of the proof is true."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from flint import arb, arb_mat, ctx

from kolmocli.certify.proof.trusted.covariance import enclose_covariance
from kolmocli.certify.proof.trusted.lifting import lift
from kolmocli.certify.proof.trusted.matrices import identity, part, positive_definite
from kolmocli.certify.proof.trusted.problem import Problem, pose, segments
from kolmocli.certify.proof.trusted.rank import prove_ties, reachable_dimension, taylor_rank
from kolmocli.certify.proof.trusted.real_noise import noise_is_real
from kolmocli.certify.proof.trusted.tube import Orbit, prove_orbit
from kolmocli.certify.proof.trusted.witness import Bounds, Proof, RankWitness, Tube, Unproved, stage

if TYPE_CHECKING:
    from kolmocli.system import System

BITS = 128


@dataclass(frozen=True)
class Enclosures:
    """Parts 1 and 2 hold, and Σ(0) lies in `covariance`."""

    problem: Problem
    orbit: Orbit
    covariance: arb_mat


def verify(system: "System", proof: Proof, report: Callable[[int, int], None]) -> arb_mat:
    """Raise `Unproved` unless the witnesses establish the claims for this system.

    Returns the enclosure of Σ(0) that they give, which may be tighter than the one claimed.
    """
    with ctx.workprec(BITS), stage("coefficients"):
        return confirm(enclose(pose(system, proof.tube.span), proof.tube, report), proof)


def enclose(problem: Problem, tube: Tube, report: Callable[[int, int], None]) -> Enclosures:
    if list(tube.states) != problem.system.kept.tolist():
        raise Unproved("coefficients", "the tube is in other states than the reduced model")
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        report(done, 2 * len(tube.nodes))

    orbit = prove_orbit(segments(problem, tube.cuts), tube.nodes, advance)
    return Enclosures(problem, orbit, enclose_covariance(orbit, advance))


def hypotheses(found: Enclosures, witness: RankWitness) -> tuple[str, ...]:
    """The codes of what the theorem has to assume."""
    tied = prove_ties(found.problem.fields, found.orbit, witness.ties)
    established = {
        "periodic_coefficients": found.problem.periodic,
        "real_noise": all(noise_is_real(step, tied) for step in found.orbit.steps),
    }
    return tuple(code for code, holds in established.items() if not holds)


def rank_bounds(found: Enclosures, witness: RankWitness) -> tuple[int, int]:
    fields, size, chosen = found.problem.fields, found.covariance.nrows(), witness.coordinates
    if len(chosen) != len(set(chosen) & set(range(size))):
        raise Unproved("rank", "a coordinate is repeated, or is not one of the model's")
    if not positive_definite(part(found.covariance, chosen, chosen)):
        raise Unproved("rank", "Cholesky's test fails on the enclosure")
    least = max(len(chosen), taylor_rank(found.orbit, witness.minor) if witness.minor else 0)
    if least == size:
        return size, size
    return least, reachable_dimension(fields, prove_ties(fields, found.orbit, witness.ties))


def confirm(found: Enclosures, proof: Proof) -> arb_mat:
    claims = proof.claims
    point, covariance = lift(found.problem.system, found.orbit.points[0], found.covariance)
    if not _encloses([claims.orbit_enclosure], point.transpose()):
        raise Unproved("orbit", "the orbit is not shown to lie in its stated enclosure")
    if not found.orbit.contraction <= arb(claims.multiplier_bound) < 1:
        raise Unproved("stability", "the multipliers are not shown to obey their stated bound")
    if not _encloses(list(claims.covariance_enclosure), covariance):
        raise Unproved("covariance", "Σ(0) is not shown to lie in its stated enclosure")
    if claims.rank_bounds != rank_bounds(found, proof.rank):
        raise Unproved("rank", "the witnesses give other bounds on the rank")
    if claims.lower_bound is not None:
        bound = arb(claims.lower_bound)
        if not (bound > 0 and positive_definite(covariance - identity(point.nrows()) * bound)):
            raise Unproved("rank", "the smallest eigenvalue is not shown to exceed its bound")
    if claims.hypotheses != hypotheses(found, proof.rank):
        raise Unproved("coefficients", "the hypotheses listed are not those that the proof needs")
    return covariance


def _encloses(stated: list[tuple[Bounds, ...]], balls: arb_mat) -> bool:
    if [len(row) for row in stated] != [balls.ncols()] * balls.nrows():
        return False
    pairs = zip((bounds for row in stated for bounds in row), balls.entries(), strict=True)
    return all(arb(low) <= value <= arb(high) for (low, high), value in pairs)
