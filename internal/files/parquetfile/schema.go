// Package parquetfile reads and writes Parquet files, through parquet-go.
package parquetfile

import (
	"encoding/binary"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
)

// describe works out what the leaf's values mean.
func (l *leaf) describe(element *format.SchemaElement) {
	logical := element.LogicalType.Value
	if converted := l.column.Type().LogicalType(); logical == nil && converted != nil {
		logical = converted.Value
	}
	l.kind = table.Other
	switch t := logical.(type) {
	case nil:
		l.describePhysical()
	case *format.NullType:
		l.kind = table.Null
	case *format.StringType, *format.EnumType:
		l.kind, l.value = table.Text, textValue
	case *format.JsonType:
		l.kind, l.value, l.json = table.Text, textValue, true
	case *format.UUIDType:
		l.kind, l.value = table.Text, func(v parquet.Value) any { return table.UUID(v.ByteArray()) }
	case *format.IntType:
		l.describePhysical()
		if !t.IsSigned {
			l.value = unsignedValue
		}
	case *format.Float16Type:
		l.kind, l.float = table.Float, table.Float16
		l.value = func(v parquet.Value) any { return table.Float16.Value(v.ByteArray()) }
	case *format.DecimalType:
		l.kind, l.value = table.Float, func(v parquet.Value) any { return table.Decimal(bigEndian(v), int(t.Scale)) }
	case *format.DateType:
		l.kind, l.value = table.Time, func(v parquet.Value) any { return table.Date(int64(v.Int32())) }
	case *format.TimestampType:
		perSecond := int64(1e9)
		switch t.Unit.Value.(type) {
		case *format.MilliSeconds:
			perSecond = 1e3
		case *format.MicroSeconds:
			perSecond = 1e6
		}
		l.kind, l.value = table.Time, func(v parquet.Value) any { return table.Timestamp(v.Int64(), perSecond) }
	}
}

func (l *leaf) describePhysical() {
	switch l.column.Type().Kind() {
	case parquet.Boolean:
		l.kind, l.value = table.Bool, func(v parquet.Value) any { return v.Boolean() }
	case parquet.Int32, parquet.Int64:
		l.kind, l.value = table.Int, func(v parquet.Value) any { return signed(v) }
	case parquet.Float:
		l.kind, l.float, l.value = table.Float, table.Float32, func(v parquet.Value) any { return fields.Widen(v.Float()) }
	case parquet.Double:
		l.kind, l.float, l.value = table.Float, table.Float64, func(v parquet.Value) any { return v.Double() }
	case parquet.Int96:
		l.kind, l.value = table.Time, sparkTime
	default: // bytes of no stated meaning
	}
}

func textValue(v parquet.Value) any { return string(v.ByteArray()) }

func signed(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

func unsignedValue(v parquet.Value) any {
	if v.Kind() == parquet.Int32 {
		return int64(v.Uint32())
	}
	return table.Unsigned(v.Uint64())
}

func bigEndian(v parquet.Value) []byte {
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		return binary.BigEndian.AppendUint64(nil, uint64(signed(v)))
	}
	return v.ByteArray()
}

// sparkTime reads the old timestamp of Spark and Impala: nanoseconds into a Julian day.
func sparkTime(v parquet.Value) any {
	const unixEpochDay = 2440588
	words := v.Int96()
	sinceMidnight := time.Duration(words[1])<<32 | time.Duration(words[0])
	return table.Date(int64(words[2]) - unixEpochDay).Add(sinceMidnight)
}
