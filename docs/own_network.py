"""A network of your own. With this file in the working folder:

dist-train run an4_network --set 'stages.ce.network={module="own_network:Recurrent"}'
"""

from torch import nn


class Recurrent(nn.Module):
    def __init__(self, inputs, outputs, width=128):
        super().__init__()
        self.lstm = nn.LSTM(inputs, width, batch_first=True, bidirectional=True)
        self.exit = nn.Linear(2 * width, outputs)

    def forward(self, features, lengths):
        """Map padded [utterances, frames, inputs] to [utterances, frames, outputs]."""
        packed = nn.utils.rnn.pack_padded_sequence(features, lengths.cpu(), True, False)
        hidden, _ = nn.utils.rnn.pad_packed_sequence(self.lstm(packed)[0], batch_first=True)
        return self.exit(hidden)
