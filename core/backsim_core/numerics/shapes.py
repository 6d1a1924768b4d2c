"""The shapes of the arrays that functions take, as annotations.

A shape names its axes in order, as in `Annotated[Floats, "step slot"]`. A step is a row counted
from 0, a slot is one of the numbers that a particle holds, and a coordinate is a free parameter
on the unconstrained scale. The last axis may be padded to whole vectors. The commonest shapes
have names here.
"""

from typing import Annotated

from backsim_core.numerics.arrays import Floats, Indices

Point = Annotated[Floats, "coordinate"]
Basis = Annotated[Floats, "coordinate direction"]
ParameterBlock = Annotated[Floats, "parameter 1"]
"""Every parameter of the model on its own scale, and then a line for the log prior."""
State = Annotated[Floats, "slot"]
Path = Annotated[Floats, "slot step"]
Particles = Annotated[Floats, "slot particle"]
"""Where they are weighted, the last line holds the log weights."""
PerParticle = Annotated[Floats, "particle"]
ParticleIndices = Annotated[Indices, "particle"]
Table = Annotated[Floats, "entry step"]
"""The data, or what is worked out from the data and the parameters alone."""
ChainDraws = Annotated[Floats, "chain draw"]
