"""The tables of counts."""

import functools
import time

import jax
import numpy as np

import jaxcon as jc
from bench.cones.problems import WORKLOADS
from bench.counts import calls, ledger
from bench.counts.compilers import compiled
from bench.qp import workloads

OWN = [(4096, 4), (4096, 8), (2048, 16), (1024, 32), (256, 64), (1024, 64)]  # problems, variables
SHARED = {"mpc_walk": 4096, "mpc_balance": 1024, "portfolio_31": 1024, "portfolio_85": 1024}
SHARED["portfolio_225"] = 256
SHAPES = [(65536, 16), (4096, 256), (64, 1000), (256, 8192), (1, 1_000_000)]
ROW = "{:<44} {:>9} {:>12} {:>10} {:>13}  {}"


def show(name: str, counts: ledger.Counts, remark: str = "") -> None:
    numbers = f"{counts.launches:,.1f}", f"{counts.round_trips:,.2f}", f"{counts.moved / 1e6:,.1f}"
    print(ROW.format(name, *numbers, f"{counts.estimate * 1e3:.3f}", remark), flush=True)


def own_matrices(target: str) -> None:
    for size, n in OWN:
        problem = calls.random_qps(size, n)
        ours, peer = (calls.solve, problem), calls.by_qpax(problem)
        programs = [ledger.compile_for(target, *call) for call in (ours, peer)]
        (counts, found), (theirs, x) = programs[0].count(problem), programs[1].count(*peer[1:])
        show(f"{size} QPs, n = {n}, by qpax", theirs, f"compiled in {programs[1].seconds:.0f} s")
        ratio, right = theirs.estimate / counts.estimate, workloads.share_right(x, found.x)
        remark = (
            f"compiled in {programs[0].seconds:.0f} s; {ratio:.1f}x; {found.ok.mean():.1%} SOLVED"
        )
        show("  by jaxcon", counts, f"{remark}; qpax agrees on {right:.1%}")


def gradients(target: str) -> None:
    for size, n in (OWN[1], OWN[3]):
        problem = calls.random_qps(size, n)
        solve, both = (ledger.count(target, f, problem)[0] for f in (calls.solve, calls.gradient))
        show(
            f"{size} QPs, n = {n}, with gradient",
            both,
            f"{both.estimate / solve.estimate:.2f} solves",
        )


def shared_matrices(target: str) -> None:
    for name in filter(workloads.available().__contains__, SHARED):
        problem, x = workloads.load(name, SHARED[name])
        counts, found = ledger.count(target, calls.solve, calls.in_float32(problem))
        error = workloads.errors(found.x, x).max()
        show(f"{name}, {SHARED[name]}", counts, f"{found.ok.mean():.1%} SOLVED; error {error:.0e}")


def cones(target: str) -> None:
    for name, make in WORKLOADS.items():
        *data, kinds = make(np.random.default_rng(0), 4096).cast("float32")
        program = ledger.compile_for(target, functools.partial(jc.solve_conic, cones=kinds), *data)
        counts, found = program.count(*data)
        remark = f"compiled in {program.seconds:.0f} s; {found.ok.mean():.1%} SOLVED"
        show(f"4096 cone programs, {name}", counts, remark)


def steps(target: str) -> None:
    methods = {"projected gradient": None, "Frank-Wolfe": jc.FrankWolfe()}
    for batch, suffix in {(): "", (8,): ", vmap of 8"}.items():
        for name, method in methods.items():
            for shape, region in list(calls.SETS.items())[: 1 if batch else None]:
                call = calls.first_order(method, region, batch)
                more = 48 if shape == "box" else 80  # a solve over the box soon ends
                show(f"{name}, {shape}{suffix}", calls.one_step(target, call, 16, more))
        call = calls.linearised_admm(batch)
        show(f"linearised ADMM{suffix}", calls.one_step(target, call, 126, 756))


def structured_steps(target: str) -> None:
    simplex, l1 = jc.sets.Simplex(), jc.prox.L1(1e-3)
    cases = {
        "proximal gradient": (None, l1, False),
        "mirror descent": (jc.MirrorDescent(), simplex, False),
        "working sets, L1": (None, l1, True),
        "working sets, simplex": (None, simplex, True),
    }
    for batch, suffix in {(): "", (8,): ", vmap of 8"}.items():
        for name, (method, region, shown) in cases.items():
            call = calls.first_order(method, region, batch, shown=shown)
            show(name + suffix, calls.one_step(target, call, 16, 80))


def projections(target: str) -> None:
    for name, (region, by_optax) in calls.PROJECTIONS.items():
        for shape in SHAPES:
            both = region.project, jax.vmap(by_optax)
            ours, theirs = (ledger.count(target, f, calls.normal(*shape))[0] for f in both)
            show(
                f"{name}, {shape[0]} x {shape[1]}",
                ours,
                f"{theirs.estimate / ours.estimate:.2f}x optax",
            )


def training(target: str) -> None:
    show("Adam alone", ledger.count(target, *calls.training_step(None))[0])
    for name, (region, _) in calls.PROJECTIONS.items():
        show(f"Adam and a {name}", ledger.count(target, *calls.training_step(region))[0])


def spectral(target: str) -> None:
    ball = jc.sets.SpectralBall(1.0, "newton-schulz")
    for name, oracle in {"projection": ball.project, "lmo": ball.lmo}.items():
        for shape in [(768, 768), (768, 3072)]:
            program = ledger.compile_for(target, oracle, X := calls.normal(*shape))
            label = f"{name} by products, {shape[0]} x {shape[1]}"
            show(label, program.count(X)[0], f"compiled in {program.seconds:.0f} s")


def doors(target: str) -> None:
    for name, call in ({"qpax": calls.by_qpax(calls.random_qps(64, 16))} | calls.doors()).items():
        start = time.process_time()
        compiled(*call, target=target)
        print(f"{name:<44} compiled in {time.process_time() - start:.0f} s", flush=True)


PARTS = {
    f.__name__: f
    for f in (
        own_matrices,
        gradients,
        shared_matrices,
        cones,
        steps,
        structured_steps,
        projections,
        training,
        spectral,
        doors,
    )
}
