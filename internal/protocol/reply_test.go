package protocol

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/nats-io/nats.go/micro"
)

func TestErrorTextStaysInItsHeader(t *testing.T) {
	failed := Errorf(BadRequest, "a\r\nStatus: 503\r\n%s", strings.Repeat("é", 5000))
	msg := failed.Msg("reply")
	if header := msg.Header.Get(micro.ErrorHeader); strings.ContainsAny(header, "\r\n") || msg.Size() > 4096 {
		t.Errorf("%d bytes, with the header %q", msg.Size(), header)
	}
	if got := ErrorOf(msg); *got != *failed || !errors.Is(got, BadRequest) {
		t.Errorf("got %+v", got)
	}
}

func TestLower(t *testing.T) {
	shared := Offsets{0: 5, 1: 9, 2: 4}
	p := Position{Snapshot: 3, Offsets: shared, MissingShards: []int{2}}
	p.Lower(Position{Snapshot: 2, Offsets: Offsets{0: 7, 1: 8, 3: 1}, MissingShards: []int{1, 2}})
	if diff := cmp.Diff(Position{Snapshot: 2, Offsets: Offsets{0: 5, 1: 8}, MissingShards: []int{1, 2}}, p); diff != "" {
		t.Error(diff)
	}
	if shared[1] != 9 {
		t.Error("Lower changed a map that it does not own")
	}
}

func TestCheckName(t *testing.T) {
	for _, name := range []string{"a", "7", "Products_v2-eu", strings.Repeat("a", maxNameBytes)} {
		if err := CheckName(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", "a.b", "*", ">", "a b", "a\n", "../a", "a/b", "-a", "é", strings.Repeat("a", maxNameBytes+1)} {
		if CheckName(name) == nil {
			t.Errorf("%q passed", name)
		}
	}
}
