"""Time `python -m mphsparse` with no kernel compiled, and then again: `python -m bench.first_run`."""

from bench.benchmarks.startup import first_and_second_run

if __name__ == "__main__":
    first, second = first_and_second_run()
    print(f"first run: {first:.2f} s, second run: {second:.2f} s, {first / second:.2f} times the time")
