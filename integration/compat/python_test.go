//go:build integration

package compat

import "testing"

func TestPythonAPI(t *testing.T) {
	guardFacts(t, "python.txt", func(t *testing.T) facts { return splitLines(subject.python(t, nil, "python_api.py")) })
}
