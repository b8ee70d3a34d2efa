FROM quay.io/jupyter/minimal-notebook:python-3.13

COPY --chown=1000:100 . /tmp/source
RUN pip install --no-cache-dir "/tmp/source[excel,formats,gateway,notebook,s3,sources]" && rm -r /tmp/source
