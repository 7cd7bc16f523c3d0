#!/usr/bin/python3
# SPDX-License-Identifier: MPL-2.0
"""Ask for two regions with a plain GStreamer event, and wait for the answer.

Run it from the top of the checkout, with the plugin installed or in GST_PLUGIN_PATH:
examples/request_region.py [PORT]
"""

import sys
import tempfile

import gi

gi.require_version("Gst", "1.0")
from gi.repository import Gst

REGIONS = "".join(
    f"[region_id={k},position_y={64 * k},size_x=1024,size_y=64,size_z=1024]"
    for k in range(4)
)


def region_ids(answer: Gst.Structure) -> list[int]:
    _, array = answer.get_array("region-ids")
    return [array.get_nth(index) for index in range(array.n_values)]


def main(port: int, folder: str) -> str | None:
    Gst.init(None)
    pipeline = Gst.parse_launch(
        f"filesrc location=samples/four-tiles.v3c ! rtpv3csink port={port} "
        f'framerate=1/1 start-delay=500 regions="{REGIONS}" name=sink '
        "rtpv3csrc name=src ! fakesink name=out async=false"
    )
    for name in ("sink", "src"):
        pipeline.get_by_name(name).set_property("sdp-location", f"{folder}/s.sdp")
    pipeline.set_state(Gst.State.PLAYING)

    kinds = Gst.MessageType.ELEMENT | Gst.MessageType.ERROR | Gst.MessageType.EOS
    try:
        while True:
            message = pipeline.get_bus().timed_pop_filtered(Gst.CLOCK_TIME_NONE, kinds)
            if message.type != Gst.MessageType.ELEMENT:
                return f"No answer came: {message.get_structure()}"
            from_receiver = message.src.has_as_ancestor(pipeline.get_by_name("src"))
            if not (from_receiver and message.has_name("GstRoiRegionsSent")):
                continue
            sent = region_ids(message.get_structure())
            print("The sender sends regions", sent)
            if sent == [0, 2]:
                return None
            fields = "GstRoiRequest, type=regions, region-ids=<0, 2>"
            request = Gst.Structure.new_from_string(fields)
            event = Gst.Event.new_custom(Gst.EventType.CUSTOM_UPSTREAM, request)
            pipeline.get_by_name("out").send_event(event)
    finally:
        pipeline.set_state(Gst.State.NULL)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 5004, scratch))
