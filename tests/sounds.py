"""Small audio files in many formats, as bytes."""

import io

import av
import numpy as np
import soundfile

RATE = 16000


def sweep(seconds=3.0, rate=RATE):
    """A rising tone in steps of 16-bit audio. Codecs keep it, and any shift in time shows."""
    times = np.arange(round(seconds * rate)) / rate
    tone = np.sin(2 * np.pi * (200 * times + 600 * times**2 / seconds))
    return (np.round(8000 * tone) / 32768).astype(np.float32)


def by_libsndfile(samples, container="WAV", encoding=None, rate=RATE, **options):
    soundfile.write(file := io.BytesIO(), samples, rate, encoding, format=container, **options)
    return file.getvalue()


class _Pipe:
    def __init__(self, file):
        self.write = file.write


def by_ffmpeg(samples, container, codec, rate=RATE, piped=False, video=False, **options):
    """With `piped`, the writer cannot go back to put the length into the header."""
    file = io.BytesIO()
    with av.open(_Pipe(file) if piped else file, "w", container, options) as output:
        if video:
            pictures = output.add_stream("mpeg4", 5, width=16, height=16)
        if samples is not None:
            layout = "mono" if samples.ndim == 1 else "stereo"
            track = output.add_stream(codec, rate, layout=layout)
            track.bit_rate = 48000
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
            frame.rate, frame.pts = rate, 0
            output.mux([*track.encode(frame), *track.encode(None)])
        if video:
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            output.mux([*pictures.encode(picture), *pictures.encode(None)])
    return file.getvalue()
