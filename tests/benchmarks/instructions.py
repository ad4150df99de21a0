"""The instructions that an exported loop takes for a sample on a Cortex-M4F, counted under qemu."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import designkit as dk
from tests.benchmarks.timing import is_chosen
from tests.reference import ROOT

CASE = ROOT.parent / "shared" / "cases" / "loops" / "buck_instructions.toml"
MOST = 90
SAMPLES = 100
COMPILE = ["arm-none-eabi-gcc", "-std=c99", "-O2", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
TRACE = ["qemu-arm", "-cpu", "max", "-singlestep", "-d", "exec,nochain"]
DRIVER = """
#include "o.h"
void _start(void)
{
    o_state state;
    o_real y[O_NY], u[O_NU] = {0};
    o_init(&state, 0);
    for (int k = 0; k < SAMPLES; ++k) {
        y[0] = 0.01f * (k % 7);
        SAMPLE;
    }
    __asm__ volatile("movs r0, #0; movs r7, #1; svc #0");
}
"""
CALLS = {
    "o_loop": "o_loop(&state, y, 0, u)",
    "o_correct, o_control and o_predict": "o_correct(&state, y, u); o_control(&state, u); o_predict(&state, u)",
}


def counted(folder, sample):
    """Those within designkit's functions, from the difference between a run and one of twice its length."""
    Path(folder, "driver.c").write_text(DRIVER.replace("SAMPLE;", f"{sample};"))
    counts = []
    for samples in (SAMPLES, 2 * SAMPLES):
        build = [*COMPILE, f"-DSAMPLES={samples}", "-nostartfiles", "o.c", "driver.c", "-lm", "-o", "loop"]
        subprocess.run(build, cwd=folder, check=True)
        trace = subprocess.run([*TRACE, "loop"], cwd=folder, check=True, capture_output=True, text=True).stderr
        counts.append(sum(line.startswith("Trace") and not line.endswith("_start") for line in trace.splitlines()))
    return (counts[1] - counts[0]) / SAMPLES


def main():
    if not is_chosen("instructions"):
        return True
    if not (CASE.exists() and shutil.which(COMPILE[0]) and shutil.which(TRACE[0])):
        print(f"The count of instructions is skipped: it needs {COMPILE[0]}, {TRACE[0]} and shared/cases.")
        return True
    with tempfile.TemporaryDirectory() as folder:
        dk.export_c(dk.run(CASE), folder, name="o")
        header = Path(folder, "o.h").read_text()
        counts = {name: counted(folder, sample) for name, sample in CALLS.items() if name.split(",")[0] in header}
    for name, count in counts.items():
        print(f"A buck converter's sample by {name}: {count:.0f} instructions.")
    met = 0 < min(counts.values()) <= MOST
    print(f"The target is {MOST}: {'met' if met else 'MISSED'}.")
    return met
