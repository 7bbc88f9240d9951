apiVersion: v2
name: stream-ranker
description: A Kafka worker that makes repeated rankings fair, with the Expohedron method
type: application
# scripts/write-version copies both from stream_ranker/__init__.py.
version: 0.2.2
appVersion: "0.2.2"
kubeVersion: ">=1.27.0-0"
keywords: [ranking, fairness, exposure, kafka]
