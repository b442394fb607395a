package number

import (
	"math"
	"math/rand/v2"
	"regexp"
	"strconv"
	"testing"
)

func TestNumbersAreReadAsStrconvDoes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	digits := func(most int) (text []byte) {
		for range rng.IntN(most + 1) {
			text = append(text, "0123456789000999"[rng.IntN(16)])
		}
		return text
	}
	one := func(of ...string) string { return of[rng.IntN(len(of))] }
	// A number ends at the first byte that cannot go on with it, and must be whole by then.
	run, whole := regexp.MustCompile(`^-?\d*(\.\d*)?([eE][-+]?\d*)?`), regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$`)
	for range 50_000 {
		text := one("", "-") + one("0", string(digits(2)), string(digits(22))) + one(".", ".", ".", "") + string(digits(26))
		text += one("", "", "e", "E-", "e+") + string(digits(rng.IntN(3))) + one("", ",", "/", ":", "\xb5", "\xff") + one("", ",1234567890")
		want, length := 0.0, 0
		if number := run.FindString(text); whole.MatchString(number) {
			want, _ = strconv.ParseFloat(number, 32)
			length = len(number)
		}
		got, end := ScanFloat32([]byte("["+text), 1)
		if math.Float32bits(got) != math.Float32bits(float32(want)) || end != 1+length {
			t.Fatalf("%q gave %g in %d bytes, want %g in %d", text, got, end-1, want, length)
		}
	}
}

func BenchmarkScanFloat32(b *testing.B) {
	for _, bits := range []int{32, 64} {
		b.Run(strconv.Itoa(bits), func(b *testing.B) {
			rng := rand.New(rand.NewPCG(1, 1))
			var text []byte
			for range 100_000 { // too many for the processor to learn
				text = append(strconv.AppendFloat(text, float64(float32(rng.NormFloat64()/20)), 'g', -1, bits), ',')
			}
			for at := 0; b.Loop(); at = (at + 1) % len(text) {
				_, at = ScanFloat32(text, at)
			}
		})
	}
}
