"""Write the descriptors of the Protobuf files that Confluent's serializers take for granted."""

import importlib
import pkgutil
import sys

import google.type
from google.protobuf.descriptor_pb2 import FileDescriptorSet

modules = [f"google.type.{module.name}" for module in pkgutil.iter_modules(google.type.__path__)]
for name in ("meta_pb2", "type.decimal_pb2"):
    modules.append(f"confluent_kafka.schema_registry.confluent.{name}")
files = FileDescriptorSet()
for module in modules:
    files.file.add().ParseFromString(importlib.import_module(module).DESCRIPTOR.serialized_pb)
sys.stdout.buffer.write(files.SerializeToString())
