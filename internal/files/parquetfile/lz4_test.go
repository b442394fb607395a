package parquetfile

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/pierrec/lz4/v4"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestEveryFormOfOldLZ4(t *testing.T) {
	plain := bytes.Repeat([]byte("vectors "), 300)
	block := func(b []byte) []byte {
		out := make([]byte, lz4.CompressBlockBound(len(b)))
		return out[:must.Get(lz4.CompressBlock(b, out, nil))]
	}
	run := func(parts ...[]byte) []byte {
		out := binary.BigEndian.AppendUint32(nil, uint32(len(slices.Concat(parts...))))
		for _, part := range parts {
			out = append(binary.BigEndian.AppendUint32(out, uint32(len(block(part)))), block(part)...)
		}
		return out
	}
	var frame bytes.Buffer
	w := lz4.NewWriter(&frame)
	must.Get(w.Write(plain))
	must.OK(t, w.Close())
	for name, body := range map[string][]byte{
		"block":  block(plain),
		"frame":  frame.Bytes(),
		"hadoop": slices.Concat(run(plain[:1000], plain[1000:1500]), run(plain[1500:])),
	} {
		body = append([]byte("lv"), body...)
		if page, err := inflatePage(body, 2, int64(2+len(plain))); err != nil || string(page) != "lv"+string(plain) {
			t.Errorf("%s: %.20q, %v", name, page, err)
		}
		if _, err := inflatePage(body[:len(body)/2], 2, int64(2+len(plain))); err == nil {
			t.Errorf("%s: half a page was read", name)
		}
	}
}
