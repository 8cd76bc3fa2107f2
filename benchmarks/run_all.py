"""Run every command, whatever becomes of the others, and end with a list of all that went wrong."""

import argparse
import os
import subprocess
import tempfile

#: The environment variable that names a file, to which a command may add a line for each fault.
FAULTS_FILE = "FIREDRAKE_MHD_FAULTS"
#: The exit status of a command that has run to its end, and has listed all of its faults.
LISTED = 3


def record(faults: list[str]) -> None:
    """From within a command: add to the final list, if there is to be one."""
    if path := os.environ.get(FAULTS_FILE):
        with open(path, "a", encoding="utf-8") as file:
            file.writelines(f"{fault}\n" for fault in faults)


def faults_of(command: str) -> list[str]:
    """Run a shell command, and say what it missed and whether it failed."""
    print(f"\n# {command}", flush=True)
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as file:
        environment = os.environ | {FAULTS_FILE: file.name}
        status = subprocess.run(command, shell=True, env=environment).returncode
        faults = file.read().splitlines()
    if status and not (status == LISTED and faults):
        faults.append(f"`{command}` failed with status {status}")
    return faults


def summary(faults: list[str]) -> str:
    """The list that ends a run."""
    return "\n".join(["\nMisses and failures:", *(f"- {fault}" for fault in faults)])


def main() -> None:
    """Exit with 1 if a target is missed or a command fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="+", metavar="COMMAND")
    commands = parser.parse_args().commands
    if faults := [fault for command in commands for fault in faults_of(command)]:
        raise SystemExit(summary(faults))
    print("\nEverything ran, and met its targets.")


if __name__ == "__main__":
    main()
