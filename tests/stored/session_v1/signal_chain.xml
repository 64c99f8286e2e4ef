<?xml version="1.0" encoding="UTF-8"?>
<SETTINGS>
  <INFO>
    <VERSION>1.0.1</VERSION>
    <PLUGIN_API_VERSION>10</PLUGIN_API_VERSION>
  </INFO>
  <SIGNALCHAIN>
    <PROCESSOR name="Acquisition Board" pluginName="Acquisition Board" libraryName="Acquisition Board" nodeId="100" insertionPoint="0" type="4" index="0" processorType="2">
      <PROCESSOR_PARAMETERS />
    </PROCESSOR>
    <PROCESSOR name="Python Processor" pluginName="Python Processor" libraryName="Python Processor" nodeId="101" insertionPoint="1" type="1" index="0" processorType="1">
      <PROCESSOR_PARAMETERS current_stream="0" python_home="C:/lab/env" script_path="C:/lab/rat/replay_node.py" />
    </PROCESSOR>
    <PROCESSOR name="LFP Viewer" pluginName="LFP Viewer" libraryName="LFP viewer" nodeId="102" insertionPoint="1" type="1" index="0" processorType="3">
      <PROCESSOR_PARAMETERS />
      <EDITOR displayName="LFP Viewer" Type="LfpDisplayEditor">
        <TAB Active="1" />
        <WINDOW Active="0" />
        <VALUES SelectedLayout="1" />
        <CUSTOM_PARAMETERS>
          <LFPDISPLAY0 Range="2000,2000,10.0" Timebase="5.0" Spread="40" colourScheme="1" satWarning="1" channelSkip="1" triggerSource="1" EventButtonState="255" />
        </CUSTOM_PARAMETERS>
      </EDITOR>
    </PROCESSOR>
    <PROCESSOR name="Record Node" pluginName="Record Node" libraryName="" nodeId="103" insertionPoint="1" type="0" index="3" processorType="8">
      <PROCESSOR_PARAMETERS directory="C:/lab/rat" engine="0" events="1" spikes="1" />
    </PROCESSOR>
  </SIGNALCHAIN>
  <CONTROLPANEL isOpen="0" recordPath="C:/lab/rat" recordEngine="BINARY" />
  <DATAVIEWPORT>
    <TABBEDCOMPONENT index="0" selectedTabNodeId="102">
      <TAB nodeId="1" />
      <TAB nodeId="2" />
      <TAB nodeId="102" />
    </TABBEDCOMPONENT>
  </DATAVIEWPORT>
  <AUDIO sampleRate="44100" bufferSize="1024" />
</SETTINGS>
<!-- Setup replaces this file unless it was edited: 58b22ebeaee9aa40 -->
