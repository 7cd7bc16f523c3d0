// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpprosink` and `rtpprosrc` in separate network namespaces: multicast, IPv6, DSCP, and
//! the fallback when the kernel rejects UDP segmentation offload (GSO).

use rtppro_test_support::shell::Shell;
use rtppro_test_support::*;

const SENDER: &str = "gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 ! rtpprosink sdp-location=s.sdp";

/// Runs `script` in a network namespace with a veth pair. The local interface `near` has 10.0.0.1
/// and fd00::1. Its peer `far` is in a second namespace and has 10.0.0.2 and fd00::2. The shell
/// function `far` runs a command in the second namespace.
fn in_namespaces(script: &str) -> Option<(Shell, String)> {
    let shell = Shell::new();
    if shell
        .run("unshare -rn ip link add near type veth peer name far", 60)
        .0
        != 0
    {
        return data::missing("the right to make network namespaces");
    }
    let setup = "set -e; gst-inspect-1.0 rtpprosink >/dev/null; unshare -n sleep 80 >/dev/null 2>&1 & other=$!; trap 'kill $other' EXIT
        until [ \"$(readlink /proc/$other/ns/net)\" != \"$(readlink /proc/self/ns/net)\" ]; do sleep 0.01; done
        far() { nsenter -t $other -n \"$@\"; }
        listening() { until far ss -Hlun | grep -q :5005; do sleep 0.01; done; sleep 0.2; }
        ip link add near type veth peer name far address 02:00:00:00:00:02 netns $other
        ip addr add 10.0.0.1/24 dev near; ip addr add fd00::1/64 dev near nodad; ip link set near up
        far ip addr add 10.0.0.2/24 dev far; far ip addr add fd00::2/64 dev far nodad; far ip link set far up
        for host in 10.0.0.2 fd00::2; do ip neigh add $host lladdr 02:00:00:00:00:02 dev near; done
        until ip link show near | grep -q 'state UP' && far ip link show far | grep -q 'state UP'; do sleep 0.01; done";
    shell.0.write("script", format!("{setup}\n{script}"));
    let text = shell.succeed("unshare -rn bash script");
    Some((shell, text))
}

/// Asserts that the sample arrives unchanged across the veth pair, and returns the SDP. The sender
/// runs twice, because its first run writes the SDP file that the receiver needs.
fn assert_sample_arrives(sends: &str, receives: &str) -> Option<String> {
    let (shell, _) = in_namespaces(&format!(
        "{SENDER} {sends}
         far gst-launch-1.0 rtpprosrc sdp-location=s.sdp latency=500 timeout=60000 {receives} ! filesink location=out.apv & receiver=$!
         listening; {SENDER} {sends}; wait $receiver"
    ))?;
    assert!(
        std::fs::read(shell.0.path("out.apv")).unwrap() == sample("hdr.apv"),
        "{sends}"
    );
    std::fs::read_to_string(shell.0.path("s.sdp")).ok()
}

#[test]
fn unicast_and_multicast_work_over_a_veth_pair_with_ipv4_and_ipv6() {
    for (host, lines) in [
        ("10.0.0.2", "c=IN IP4 10.0.0.2\r\n"),
        ("fd00::2", "c=IN IP6 fd00::2\r\n"),
        ("239.1.2.3", "c=IN IP4 239.1.2.3/4\r\n"),
        ("ff15::7", "c=IN IP6 ff15::7\r\n"),
        (
            "232.1.2.3",
            "a=source-filter: incl IN IP4 232.1.2.3 10.0.0.1\r\n",
        ),
        (
            "ff35::8000:7",
            "a=source-filter: incl IN IP6 ff35::8000:7 fd00::1\r\n",
        ),
    ] {
        let sdp = assert_sample_arrives(
            &format!("host={host} ttl-mc=4 multicast-iface=near"),
            "multicast-iface=far",
        );
        assert!(
            sdp.as_ref().is_none_or(|sdp| sdp.contains(lines)),
            "{sdp:?}"
        );
    }
}

#[test]
fn a_source_specific_receiver_hears_no_other_sender() {
    let sender = format!("{SENDER} host=232.1.2.3 multicast-iface=near");
    let found = in_namespaces(&format!(
        "{sender}; sed s/10.0.0.1/10.0.0.9/ s.sdp > other.sdp
         far gst-launch-1.0 rtpprosrc sdp-location=other.sdp multicast-iface=far timeout=5000 ! fakesink & receiver=$!
         listening; far cat /proc/net/mcfilter; {sender}; wait $receiver || true"
    ));
    if let Some((_, text)) = found {
        assert_message_contains(&[text], &["0xe8010203 0x0a000009", "No packet has arrived"]);
    }
}

/// Linux rejects GSO for packets that need IP fragmentation.
#[test]
fn no_packet_is_lost_when_the_kernel_rejects_gso() {
    assert_sample_arrives("host=10.0.0.2 mtu=2000", "");
    assert_sample_arrives("host=fd00::2 mtu=2000", "");
}

#[test]
fn packets_have_their_dscp() {
    let reader = "import socket
s = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
s.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
s.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
s.bind((\"::\", 5004))
r = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
r.bind((\"::\", 5005))
print(\"class\", [max(s.recvmsg(2000, 99)[1][0][2]) for _ in range(3)])";
    for host in ["10.0.0.2", "fd00::2"] {
        let found = in_namespaces(&format!(
            "far python3 -c '{reader}' & reader=$!; listening; {SENDER} host={host} qos-dscp=34; wait $reader"
        ));
        if let Some((_, text)) = found {
            assert_message_contains(&[text], &["class [136, 136, 136]"]);
        }
    }
}

#[test]
fn an_unroutable_path_is_reported_and_does_not_stop_the_other() {
    let found = in_namespaces(&format!(
        "{SENDER} host=10.0.0.2; mv s.sdp one.sdp
         far gst-launch-1.0 rtpprosrc sdp-location=one.sdp latency=500 timeout=60000 ! filesink location=out.apv & receiver=$!
         listening; {SENDER} host=10.9.9.9 second-host=10.0.0.2; wait $receiver; cmp out.apv samples/hdr.apv"
    ));
    if let Some((_, text)) = found {
        assert_message_contains(&[text], &["Packets to 10.9.9.9:5004 were not sent"]);
    }
}
