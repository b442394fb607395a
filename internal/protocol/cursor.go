package protocol

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
)

// Cursor is where a listing of rows stands. Workers keep nothing between pages, so any replica can go on from it.
type Cursor struct {
	// ID is that of the last row so far.
	ID string `json:"id"`
	// Offsets and Incarnation are those of the last page, so that a replica that is behind waits, and does not
	// leave out a row that the listing began with.
	Offsets     Offsets `json:"offsets"`
	Incarnation string  `json:"incarnation"`
}

// String returns the cursor as clients see it. It has a checksum, since one that was cut or altered could skip rows.
func (c Cursor) String() string {
	text, _ := json.Marshal(c) // integers and strings always marshal
	return base64.RawURLEncoding.EncodeToString(binary.LittleEndian.AppendUint32(text, crc32.ChecksumIEEE(text)))
}

// ParseCursor reads what String wrote. It takes the empty text for the start.
func ParseCursor(text string) (c Cursor, ok bool) {
	if text == "" {
		return c, true
	}
	b, err := base64.RawURLEncoding.DecodeString(text)
	end := len(b) - crc32.Size
	ok = err == nil && end > 0 && binary.LittleEndian.Uint32(b[end:]) == crc32.ChecksumIEEE(b[:end]) &&
		json.Unmarshal(b[:end], &c) == nil && len(c.Offsets) <= MaxPartitions
	return c, ok
}
