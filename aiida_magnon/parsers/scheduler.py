"""Why a scheduler ended a job, from what it wrote. AiiDA itself finds that out for Slurm alone."""

import re
from typing import Literal

_OUT_OF_MEMORY = re.compile(
    r"oom[-_ ]kill|out of memory|exceeded .*memory limit"  # Slurm, Linux
    r"|job killed: p?v?mem\b|cgroup mem(sw)? limit exceeded"  # PBS Pro, Torque
    r"|exceeds .*limit \W?[hs]_(vmem|rss)",  # SGE
    re.IGNORECASE,
)
_OUT_OF_TIME = re.compile(r"due to time limit|walltime .*exceeded|job killed: p?cput\b", re.IGNORECASE)


def limit_reached(stderr: str, stdout: str, accounting: str, seconds: int | None) -> Literal["memory", "time"] | None:
    """`accounting` is the scheduler's record of the job, and `seconds` its time limit."""
    # LSF names its reason in its report on stdout, and in `bjobs -l`, which breaks lines in the middle of words.
    reasons = "".join((stderr + stdout + accounting).split())
    if _OUT_OF_MEMORY.search(f"{stderr}\n{accounting}") or re.search("TERM_(MEMLIMIT|SWAP)", reasons):
        return "memory"
    if _OUT_OF_TIME.search(f"{stderr}\n{accounting}") or re.search("TERM_(RUNLIMIT|CPULIMIT)", reasons):
        return "time"
    # SGE has one code for all of its limits, so the time that the job ran has to tell them apart.
    if re.search(r"^failed +37\b", accounting, re.MULTILINE):
        ran = re.search(r"^ru_wallclock +(\d+)", accounting, re.MULTILINE)
        return "memory" if ran and seconds and int(ran[1]) < 0.9 * seconds else "time"
    return None
