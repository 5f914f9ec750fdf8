from .api.likelihood import loglik as loglik
from .api.simulate import simulate as simulate
from .models.carma import CARMA as CARMA
from .models.carma import DiagonalCARMA as DiagonalCARMA
from .models.mcarma import MCARMA as MCARMA
from .models.parametric import Parametric as Parametric
from .models.state_space import DiscreteStateSpace as DiscreteStateSpace
from .models.state_space import StateSpace as StateSpace
