"""The asv benchmarks: time, peak memory and iterations of every case, and start-up."""

from . import cases, latent_markov_cases, panel_cases, survey_cases, tuned_cases  # noqa: F401  (they register cases)
from .startup import first_and_second_run


class Fit:
    params = (list(cases.CASES),)
    param_names = ("case",)
    timeout = 600
    number, repeat, rounds, warmup_time = 1, (1, 15, 4.0), 1, 0

    def setup(self, name):
        cases.warm_up(name)
        self.job = cases.CASES[name].job()

    def time_fit(self, name):
        self.job()

    def peakmem_fit(self, name):
        self.job()

    def track_iterations(self, name):
        fit = self.job()
        assert cases.CASES[name].answer(fit)
        return fit.n_iter

    track_iterations.unit = "iterations"


class CalibratedTest:
    params = (cases.TESTED,)
    param_names = ("case",)
    timeout = 600
    number, repeat, rounds, warmup_time = 1, (1, 15, 4.0), 1, 0  # a fit keeps its test, so each call needs a new one

    def setup(self, name):
        cases.warm_up(name).test()
        self.fit = cases.CASES[name].job()()

    def time_test(self, name):
        self.fit.test()


class Startup:
    timeout = 300

    def track_first_run(self):
        first, second = first_and_second_run()
        return first / second

    track_first_run.unit = "times the second run"

    def timeraw_import(self):
        return "import mphsparse"

    def timeraw_first_fit(self):
        return "import mphsparse as mph; mph.fit([[9, 4], [2, 7]], mph.marginal_homogeneity([0, 1])).bse"
