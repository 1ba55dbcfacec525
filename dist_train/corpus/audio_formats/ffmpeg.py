"""Decoding by FFmpeg, through PyAV: M4A, video, and whatever else libsndfile cannot finish."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from dist_train.corpus.audio_formats.window import FormatError, Samples, Window

if TYPE_CHECKING:
    from av import AudioFrame
    from av.container import InputContainer

# Formats that hold their own sound. Playlists would have FFmpeg open other files and hosts, and
# formats without a header would make sound of any bytes.
FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dss,dts,eac3,flac,flv,loas,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,mxf,ogg,rm,shn,tak,tta,w64,wav,wv"
)
OPTIONS = {"format_whitelist": FORMATS, "protocol_whitelist": "none"}
# Where such files were cut or joined, a packet is no whole frame, and players pass over it.
RAW_STREAMS = ("aac", "flac", "mp3")
GOOD_PACKETS_PER_BAD = 10
AMR_FRAME_RATE = 50


class UnknownFormatError(FormatError):
    """FFmpeg cannot open the bytes, and does not say why."""


def read_form(window: Window) -> tuple[int, int]:
    """The sample rate and the channels of the first frame, which a header may state wrongly."""
    with closing(_frames(window)) as frames:
        for frame in frames:
            return frame.rate, frame.layout.nb_channels
    raise FormatError("it has no samples")


def decode(window: Window, size: int) -> Iterator[Samples]:
    """Yield blocks of up to `size` samples, all at the rate and with the channels of the first."""
    from av import AudioResampler

    first = None
    for _, run in groupby(_frames(window), lambda f: (f.rate, f.layout.name, f.format.name)):
        resampler = None
        with _explained():
            for frame in run:
                first, frame.pts = first or frame, None
                resampler = resampler or AudioResampler("flt", first.layout, first.rate, size)
                yield from map(_as_samples, resampler.resample(frame))
            yield from map(_as_samples, resampler.resample(None) if resampler else [])


def _as_samples(frame: "AudioFrame") -> Samples:
    return np.asarray(frame.to_ndarray(), np.float32).reshape(frame.samples, -1)


def _frames(window: Window) -> Generator["AudioFrame", None, None]:
    """Yield the first sound track's frames. A damaged packet may open or end it, as after a cut."""
    from av import FFmpegError

    with _opened(window) as container:
        if not container.streams.audio:
            raise FormatError("it has no sound track")
        if (track := container.streams.audio[0]).codec_context is None:
            raise FormatError("FFmpeg has no decoder for its codec")
        is_raw = container.format.name in RAW_STREAMS
        seconds, good, bad, follows_damage = 0.0, 0, 0, False
        for packet in container.demux(track):
            try:
                frames = packet.decode()
            except FFmpegError:
                if not track.codec_context.name.startswith("amr"):
                    bad, follows_damage = bad + 1, good > 0
                    continue
                frames = [_amr_pause(track.rate)]
            if follows_damage and packet.size and not is_raw:  # all later times would be wrong
                raise FormatError(f"it is damaged at {seconds:.1f} s")
            good += len(frames)
            seconds += sum(frame.samples / frame.rate for frame in frames)
            yield from frames
        if bad > good / GOOD_PACKETS_PER_BAD + (good > 0):
            raise FormatError(f"{bad} of its {good + bad} packets are damaged or encrypted")


def _amr_pause(rate: int) -> "AudioFrame":
    """A frame of silence, for the packets that mark a pause in AMR, which FFmpeg refuses."""
    from av import AudioFrame

    frame = AudioFrame.from_ndarray(
        np.zeros((1, rate // AMR_FRAME_RATE), np.float32), "fltp", "mono"
    )
    frame.rate = rate
    return frame


@contextmanager
def _opened(window: Window) -> Iterator["InputContainer"]:
    import av

    window.seek(0)
    try:
        container = av.open(window, "r", container_options=OPTIONS, metadata_errors="ignore")
    except av.FFmpegError:
        raise UnknownFormatError from None
    with _explained(), container:
        yield container


@contextmanager
def _explained() -> Iterator[None]:
    from av import FFmpegError

    try:
        yield
    except FFmpegError as error:
        raise FormatError(
            f"it is damaged, or changes its codec midway ({error.strerror})"
        ) from None
