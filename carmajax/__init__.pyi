from . import levy as levy
from .api.fit import fit as fit
from .api.information import asymptotic_covariance as asymptotic_covariance
from .api.information import fisher_information as fisher_information
from .api.information import identifiability as identifiability
from .api.likelihood import loglik as loglik
from .api.prediction import Prediction as Prediction
from .api.result import Fit as Fit
from .api.saving import load as load
from .api.selection import Selection as Selection
from .api.selection import select_order as select_order
from .api.simulate import simulate as simulate
from .api.spectral import periodogram as periodogram
from .api.spectral import whittle_objective as whittle_objective
from .batch.many import fit_many as fit_many
from .batch.study import monte_carlo as monte_carlo
from .data.files.table import example as example
from .data.files.table import read_table as read_table
from .models.carma import CARMA as CARMA
from .models.carma import DiagonalCARMA as DiagonalCARMA
from .models.mcarma import MCARMA as MCARMA
from .models.parametric import Parametric as Parametric
from .models.state_space import DiscreteStateSpace as DiscreteStateSpace
from .models.state_space import StateSpace as StateSpace
from .simulation.outliers import Outliers as Outliers

__version__: str
