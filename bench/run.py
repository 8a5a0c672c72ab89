"""Times each case beside its peers, checks that the answers agree, and prints the ratios.

Exits with 1 if answers disagree. A missed target is printed, and is no failure.
"""

import argparse
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

from harness import Agreement, Case, Contender, Ratio, Unavailable

CASES = sorted(path.stem for path in (Path(__file__).parent / "cases").glob("*.py"))
# Repeats stop once they have taken this long.
PATIENCE = 10.0
# A kernel's rate, and the contender of the case `machine` that it is compared with.
RATES = {"gflops": "dgemm", "gbytes_per_s": "memory bandwidth"}

Runs = dict[str, dict[str, dict[str, Any]]]  # contender -> back end ("" for any) -> measurement


def load_case(name: str, small: bool) -> Case:
    return importlib.import_module(f"cases.{name}").case(small)


def measure(contender: Contender, small: bool) -> dict[str, Any]:
    """The median time, the peak memory of this process, and the answer."""
    warnings.simplefilter("ignore")
    times: list[float] = []
    try:
        work = contender.prepare()
        while len(times) < (1 if small else contender.repeats) and sum(times) < PATIENCE:
            start = time.perf_counter()
            answer = dict(work())
            times.append(answer.pop("seconds", time.perf_counter() - start))
    except (Unavailable, ModuleNotFoundError) as error:
        if isinstance(error, ModuleNotFoundError) and not contender.peer:
            raise
        return {"missing": str(error)}
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return {
        "seconds": statistics.median(times),
        "gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "answer": {key: float(value) for key, value in answer.items()},
    }


def measure_on(backend: str, case: str, contender: Contender, small: bool) -> dict[str, Any]:
    """In a fresh process, so that the peak memory is its own; a small run is only a check."""
    with mock.patch.dict(os.environ, {"SPMARKET_SPARSE": backend} if backend else {}):
        if small:
            return measure(contender, small)
        command = [sys.executable, __file__, case, "--worker", contender.name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def pairs(runs: Runs, first: str, second: str) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """The two contenders' measurements on each back end that has both."""
    ones, others = runs.get(first, {}), runs.get(second, {})
    backends = sorted({*ones, *others} - {""}) or [""]
    found = [(b, ones.get(b, ones.get("")), others.get(b, others.get(""))) for b in backends]
    return [(b, one, other) for b, one, other in found if one and other]


def report_ratio(runs: Runs, ratio: Ratio, judge: bool) -> None:
    for backend, slow, fast in pairs(runs, ratio.slow, ratio.fast):
        value, verdict = slow["seconds"] / fast["seconds"], ""
        if judge and backend != "superlu" and (ratio.at_least or ratio.at_most):
            met = (ratio.at_least or 0) <= value <= (ratio.at_most or value)
            target = (
                f"at least {ratio.at_least:g}" if ratio.at_least else f"at most {ratio.at_most:g}"
            )
            verdict = f" (target {target}: {'met' if met else 'MISSED'})"
        print(f"  {ratio.slow} / {label(ratio.fast, backend)} = {value:,.2f}{verdict}")


def report_agreement(runs: Runs, check: Agreement) -> bool:
    agreed = True
    for backend, ours, peer in pairs(runs, check.ours, check.peer):
        gap = ours["answer"][check.key] - peer["answer"][check.key]
        fine = abs(gap) <= check.tolerance or (check.or_higher and gap > 0)
        verdict = "ok" if fine else "DISAGREES"
        print(f"  {check.key}: {label(check.ours, backend)} - {check.peer} = {gap:.2g} ({verdict})")
        agreed &= fine
    return agreed


def label(name: str, backend: str) -> str:
    return f"{name} [{backend}]" if backend else name


def report_rates(runs: Runs, machine: Runs, one_thread: bool) -> None:
    """Each kernel's rate as a share of what the machine reaches on as many threads."""
    for name, by_backend in runs.items():
        for rate, reference in RATES.items():
            reference += ", one thread" if one_thread else ""
            own = next(iter(by_backend.values()))["answer"].get(rate)
            if own and reference in machine:
                print(
                    f"  {name}: {own / machine[reference]['']['answer'][rate]:.0%} of {reference}"
                )


def report_backends(runs: Runs, judge: bool) -> None:
    for name, by_backend in runs.items():
        if {"cholmod", "superlu"} <= set(by_backend):
            value = by_backend["superlu"]["seconds"] / by_backend["cholmod"]["seconds"]
            verdict = f" (target at most 5: {'met' if value <= 5 else 'MISSED'})" if judge else ""
            print(f"  {name}: superlu / cholmod = {value:.2f}{verdict}")


def run_case(name: str, options: argparse.Namespace, machine: Runs) -> tuple[Runs, bool]:
    case, runs = load_case(name, options.small), Runs()
    print(f"\n{name}: {case.title}", flush=True)
    for contender in case.contenders:
        if (contender.peer and options.no_peers) or contender.name in options.skip:
            continue
        for backend in options.backends if contender.backends else [""]:
            run = measure_on(backend, name, contender, options.small)
            heading = f"  {label(contender.name, backend):<42}"
            if "missing" in run:
                print(f"{heading} missing: {run['missing']}")
                continue
            runs.setdefault(contender.name, {})[backend] = run
            answer = "  ".join(f"{key} {value:.10g}" for key, value in run["answer"].items())
            if limit := case.memory_gb.get(contender.name):
                answer += f"  (target {limit:g} GB: {'met' if run['gb'] <= limit else 'MISSED'})"
            print(f"{heading}{run['seconds']:10.4f} s {run['gb']:6.2f} GB  {answer}", flush=True)
    for ratio in case.ratios:
        report_ratio(runs, ratio, judge=not options.small)
    report_backends(runs, judge=not options.small)
    if not options.small:
        report_rates(runs, machine, case.one_thread)
    verdicts = [report_agreement(runs, check) for check in case.agreements]
    return runs, all(verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"names, or their beginnings: {', '.join(CASES)}")
    parser.add_argument("--small", action="store_true", help="the smallest size, as a check")
    parser.add_argument("--no-peers", action="store_true", help="time spmarket alone")
    parser.add_argument("--skip", action="append", default=[], help="leave out this contender")
    parser.add_argument("--backend", choices=["cholmod", "superlu"], help="only this back end")
    parser.add_argument(
        "--json", type=Path, help="keep the measurements here, beside other cases' from before"
    )
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        contenders = {c.name: c for c in load_case(options.cases[0], options.small).contenders}
        print("\n" + json.dumps(measure(contenders[options.worker], options.small)))
        return 0

    from spcore.backends import load_cholmod

    options.backends = [options.backend] if options.backend else ["cholmod", "superlu"]
    if load_cholmod()[0] is None:
        print("CHOLMOD is missing: only SuperLU is timed.")
        options.backends = ["superlu"]
    names = [name for name in CASES if name.startswith(tuple(options.cases) or "")]
    if not names:
        parser.error(f"no such case; there are {', '.join(CASES)}")
    if any(name.startswith("kernel") for name in names):
        names = ["machine", *(name for name in names if name != "machine")]
    results: dict[str, Runs] = {}
    if options.json and options.json.exists():
        results = {
            n: runs for n, runs in json.loads(options.json.read_text()).items() if n in CASES
        }
    agreed = True
    for name in names:
        results[name], fine = run_case(name, options, results.get("machine", {}))
        agreed &= fine
        if options.json:
            options.json.parent.mkdir(parents=True, exist_ok=True)
            options.json.write_text(json.dumps(results, indent=1))
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
