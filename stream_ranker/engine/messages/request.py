from stream_ranker.engine.request import update_in as update_in
