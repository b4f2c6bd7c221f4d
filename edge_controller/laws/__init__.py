"""The control laws. A new law is one file here and one entry in LAWS."""

from edge_controller.laws.interface import Law
from edge_controller.laws.local import Local
from edge_controller.laws.neighbour import Neighbour

LAWS: dict[str, type[Law]] = {"local": Local, "neighbour": Neighbour}
