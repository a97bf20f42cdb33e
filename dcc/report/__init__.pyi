from .gallery import plot as plot
from .writing import write_report as write_report
