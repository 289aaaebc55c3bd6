"""Print a pin to the lowest version of each dependency that pyproject.toml declares."""

import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    dependencies = tomllib.load(file)["project"]["dependencies"]
if unbounded := [each for each in dependencies if ">=" not in each]:
    sys.exit(f"Declare the lowest version of {', '.join(unbounded)} in pyproject.toml.")
print(*(each.replace(">=", "==") for each in dependencies), sep="\n")
