from snpf_dynamax.inference.calibrated import CalibratedNPF
from snpf_dynamax.models.filterable import FilterableModel
class PointProcessSSM(FilterableModel):
    def __init__(self, dynamics, intensity, dt, initial=None, *, tempering=1.0, backend=None):
        super().__init__(dynamics, intensity, dt, initial, tempering)
        self.backend = backend or CalibratedNPF()
