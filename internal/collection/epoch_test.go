package collection

import (
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestASegmentKeepsItsEpochExceptInFormat1(t *testing.T) {
	for _, format1 := range []bool{false, true} {
		cat, head := *sampleCatalog, sampleHead
		cat.format1, head.End.Epoch = format1, 7
		data, err := cat.encodeSegment(head, nil)
		must.OK(t, err)
		if format1 {
			head.End.Epoch = 0
		}
		whole, err := cat.parseSegment(data, 1, 10, nil)
		must.OK(t, err)
		front, err := cat.decodeHead(data[headOffset:], 1, 10)
		must.OK(t, err)
		if whole.segmentHead != head || front != head {
			t.Errorf("wrote %+v, read %+v and %+v", head, whole.segmentHead, front)
		}
		// The released programs accept a head of no other size.
		if stored, _ := whole.file.Get(headSection); format1 && len(stored) != headSize {
			t.Errorf("a format 1 head has %d bytes", len(stored))
		}
	}
}
