from . import levy as levy
from . import priors as priors
from .api.autoregression import robust_ar as robust_ar
from .api.bootstrap import bootstrap_car as bootstrap_car
from .api.estimate import estimate as estimate
from .api.fit import fit as fit
from .api.likelihood import kalman_filter as kalman_filter
from .api.likelihood import loglik as loglik
from .api.load import load as load
from .api.many import fit_many as fit_many
from .api.selection import select_order as select_order
from .api.selection import select_rank as select_rank
from .api.simulate import simulate as simulate
from .api.spectral import periodogram as periodogram
from .api.spectral import whittle_objective as whittle_objective
from .api.study import monte_carlo as monte_carlo
from .api.svarma import fit_svarma as fit_svarma
from .api.theory.conversions import implied_ar as implied_ar
from .api.theory.conversions import sampled as sampled
from .api.theory.information import acf_covariance as acf_covariance
from .api.theory.information import asymptotic_covariance as asymptotic_covariance
from .api.theory.information import fisher_information as fisher_information
from .api.theory.information import identifiability as identifiability
from .api.theory.information import (
    integrated_periodogram_variance as integrated_periodogram_variance,
)
from .data.exogenous.given import Inputs as Inputs
from .files.table import example as example
from .files.table import read_table as read_table
from .models.carma.model import CARMA as CARMA
from .models.diagonal.model import DiagonalCARMA as DiagonalCARMA
from .models.lagged.model import Lagged as Lagged
from .models.mcarma.model import MCARMA as MCARMA
from .models.parametric.model import Parametric as Parametric
from .models.several.cointegrated import Cointegrated as Cointegrated
from .models.several.correlated import Correlated as Correlated
from .models.state_space.continuous import StateSpace as StateSpace
from .models.state_space.discrete import DiscreteStateSpace as DiscreteStateSpace
from .models.sums.matern import Matern as Matern
from .models.sums.model import Sum as Sum
from .models.sums.seasonal import Seasonal as Seasonal
from .models.sums.terms import Cycle as Cycle
from .models.sums.terms import Integrated as Integrated
from .models.sums.terms import RandomWalk as RandomWalk
from .models.wrappers.factors import Factors as Factors
from .results.bootstrap import Bootstrap as Bootstrap
from .results.fit import Fit as Fit
from .results.fits import Fits as Fits
from .results.posterior.result import Posterior as Posterior
from .results.predictions.prediction import Prediction as Prediction
from .results.selection import Selection as Selection
from .results.study import Study as Study
from .simulation.outliers import Outliers as Outliers
from .svarma.model import SVARMA as SVARMA
from .svarma.results.fit import SVARMAFit as SVARMAFit

__version__: str
