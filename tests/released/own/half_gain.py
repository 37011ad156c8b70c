from dataclasses import dataclass

from torchda.extend import LinearFilter, increments


@dataclass(frozen=True)
class HalfGain(LinearFilter):
    def analyse(self, anomalies, whitened, context):
        predicted = whitened.anomalies
        return anomalies + increments(anomalies, predicted, whitened.innovation - predicted / 2)
