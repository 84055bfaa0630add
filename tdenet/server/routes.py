"""The routes. They read the library and never change it."""

import io
import json
from collections.abc import Iterator
from typing import Annotated, Any

import anyio
from fastapi import FastAPI, HTTPException, Query, Request
from fastapi.responses import FileResponse, JSONResponse
from starlette.requests import ClientDisconnect
from torch import Tensor

from tdenet import __version__
from tdenet.errors import AudioError, LibraryError, TdenetError
from tdenet.fingerprint.changes import MAX_SPEED_CHANGE, check_speed_change
from tdenet.fingerprint.identify import scan_blocks
from tdenet.fingerprint.library import Library
from tdenet.fingerprint.peaks import RATE
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.records import Hint, Match, Track
from tdenet.pipeline.recording import Recording, open_recording

# These bound the memory and the time that one client can take. Higher limits admit longer clips.
MAX_UPLOAD_BYTES = 16 << 20  # A minute of CD audio as WAV is 10.6 MB.
MAX_CLIP_SECONDS = 60
_MAX_SAMPLES_A_SECOND = 8 * 192_000
_UPLOAD_TIMEOUT_S = 60
# Codecs pad a clip to whole frames, so one that was cut at the limit decodes a little longer.
_CODEC_PADDING_S = 0.5
# Matches that run at once. More use more cores, and each holds a decoded clip.
_WORKERS = 4
# An expected speed or pitch. The bounds leave room around the widest search.
_Ratio = Annotated[float, Query(ge=0.7, le=1.4)]


class _AsciiJsonResponse(JSONResponse):
    def render(self, content: Any) -> bytes:
        return json.dumps(content).encode()  # Escaped, since a file's name may be no valid text.


def make_app(library: Library) -> FastAPI:
    """The service for `library`."""
    # The interactive pages would load scripts from elsewhere.
    app = FastAPI(
        title="tdenet",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        default_response_class=_AsciiJsonResponse,
    )
    workers = anyio.CapacityLimiter(_WORKERS)

    @app.exception_handler(LibraryError)
    def report_outage(_: Request, __: LibraryError) -> JSONResponse:
        # The error's own message would tell the client where the file is.
        return JSONResponse({"detail": "the library cannot be read"}, 503)

    @app.exception_handler(TdenetError)
    def refuse(_: Request, error: TdenetError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 400)

    @app.exception_handler(ClientDisconnect)
    def report_cut_upload(_: Request, __: ClientDisconnect) -> JSONResponse:
        return JSONResponse({"detail": "the upload was cut short"}, 400)

    @app.get("/library")
    def describe() -> dict[str, Any]:
        """What a client needs to know."""
        return {
            "front_end": library.front_end,
            "max_upload_bytes": MAX_UPLOAD_BYTES,
            "max_clip_s": MAX_CLIP_SECONDS,
            "max_speed_change": MAX_SPEED_CHANGE,
        }

    @app.post("/match")
    async def match(
        request: Request,
        track: Annotated[int | None, Query(ge=0, lt=1 << 62)] = None,
        offset_s: Annotated[float, Query(ge=-1e6, le=1e9)] = 0,
        speed: _Ratio = 1,
        pitch: _Ratio = 1,
        max_speed_change: float = 0,
    ) -> dict[str, Any]:
        """Identify the fingerprint in the body. `track` to `pitch` say what is expected."""
        content = await _read_body(request)
        hint = None if track is None else Hint(track, offset_s, speed, pitch)

        def search() -> Match | None:
            fingerprint = Fingerprint.from_bytes(content)
            return library.match(fingerprint, hint, max_speed_change=max_speed_change)

        found = await anyio.to_thread.run_sync(search, limiter=workers)
        return {"match": found and found.to_dict()}

    @app.post("/identify")
    async def identify(request: Request, max_speed_change: float = 0) -> dict[str, Any]:
        """Identify the audio or video file that is the body."""
        return await anyio.to_thread.run_sync(
            _identify, library, await _read_body(request), max_speed_change, limiter=workers
        )

    @app.get("/tracks")
    def tracks() -> list[dict[str, Any]]:
        return [track.to_dict() for track in library.tracks()]

    @app.get("/tracks/{number}")
    def information(number: int) -> dict[str, Any]:
        return _find_track(library, number).to_dict()

    @app.get("/tracks/{number}/spatial")
    @app.head("/tracks/{number}/spatial", include_in_schema=False)
    def spatial(number: int) -> FileResponse:
        """The track's spatial file, whole or in ranges."""
        path = _find_track(library, number).spatial
        if path is None or not path.is_file():
            raise HTTPException(404, "this track has no spatial file")
        return FileResponse(path, media_type="audio/matroska")

    return app


def _find_track(library: Library, number: int) -> Track:
    try:
        return library.find(number)
    except LibraryError:
        raise
    except TdenetError as error:
        raise HTTPException(404, "no such track") from error


async def _read_body(request: Request) -> bytes:
    too_large = HTTPException(413, f"an upload may have {MAX_UPLOAD_BYTES >> 20} MB")
    if int(request.headers.get("content-length", 0)) > MAX_UPLOAD_BYTES:
        raise too_large
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "send the file itself as the body, as curl --data-binary does")
    content = bytearray()
    with anyio.move_on_after(_UPLOAD_TIMEOUT_S):
        async for part in request.stream():
            content += part
            if len(content) > MAX_UPLOAD_BYTES:
                raise too_large
        return bytes(content)
    raise HTTPException(408, f"an upload may take {_UPLOAD_TIMEOUT_S} s")


def _identify(library: Library, content: bytes, max_speed_change: float) -> dict[str, Any]:
    check_speed_change(max_speed_change)
    with open_recording(io.BytesIO(content)) as recording:
        if recording.rate * recording.channels > _MAX_SAMPLES_A_SECOND:
            raise AudioError("a clip may have as many samples as 8 channels at 192 kHz")
        plays = scan_blocks(library, _blocks_within_limit(recording), 0, max_speed_change)
    best = max(plays, key=lambda play: play.score, default=None)
    return {"match": best and best.to_dict(), "plays": [play.to_dict() for play in plays]}


def _blocks_within_limit(recording: Recording) -> Iterator[Tensor]:
    """A header may lie, so the length is counted as it is decoded."""
    samples = 0
    for block in recording.mono(RATE):
        samples += block.shape[-1]
        if samples > (MAX_CLIP_SECONDS + _CODEC_PADDING_S) * RATE:
            raise HTTPException(413, f"a clip may last {MAX_CLIP_SECONDS} s")
        yield block
